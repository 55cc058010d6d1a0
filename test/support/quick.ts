import { inject, TestRunner } from 'vitest';

/** Call this before using anything but Node. Under `npm run test:quick` it skips the test that is running. */
export function needs(tool) {
  if (!inject('quick')) return;
  const test = TestRunner.getCurrentTest();
  if (!test) throw new Error(`A hook of this file needs ${tool}. Add the file to vitest.quick.config.ts.`);
  test.context.skip(`it needs ${tool}`);
}
