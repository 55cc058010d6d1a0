import type { History } from './history.ts';

/** Shrunk histories that once broke a promise, under what has to hold. Each ends with a plain run, as all histories do. */
export const REGRESSIONS: Record<string, History> = {
  'a row that is throttled and then rejected does not wait for ever': {
    start: { runner: 'laptop', seed: 4228, job: { kind: 'GET' }, texts: ['stray quote', 'apple'] },
    steps: [
      ['run', {}],
      ['run', { flag: 'retryFailed', mishaps: [['call fails', { at: 0, fault: '429' }]] }],
    ],
  },
  'credit that runs out just after an outage turns no row into an error': {
    start: {
      runner: 'fleet',
      seed: 2087,
      job: { kind: 'GET', concurrency: 2 },
      texts: ['pear', 'essay', 'plum', 'lime'],
    },
    steps: [
      [
        'run',
        {
          flag: 'retryFailed',
          mishaps: [
            ['outage', { at: 11, kind: '503', seconds: 8 }],
            ['credit is spent', 1],
          ],
        },
      ],
    ],
  },
};
