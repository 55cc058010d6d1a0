import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { labelOf } from '../../src/eval/labels.ts';
import { evaluate } from '../../src/index.ts';
import { scratchFolder } from '../support/scratch.ts';
import { simulatorFor } from '../support/simulator.ts';

/** The model answers with what follows the row's number in its prompt. */
async function setUp(lines, changes = {}, settings = {}) {
  const script = ({ prompt }) =>
    prompt.endsWith('refuse') ? { stop: 'refusal' } : { text: prompt.replace(/^\d+ /, '') };
  const simulator = await simulatorFor({ script, ...settings });
  const folder = scratchFolder();
  const input = join(folder, 'labelled.jsonl');
  writeFileSync(input, lines.map((line, id) => JSON.stringify({ id, ...line })).join('\n'));
  const job = { model: 'vllm/test', baseUrl: simulator.url, prompt: '{{id}} {{says}}', ...changes };
  return { simulator, options: { job, input, state: folder, expect: { response: 'label' } } };
}

const times = (count, says, label) => Array.from({ length: count }, () => ({ says, label }));

test('reports accuracy, its interval, each class, the confusions and the wrong rows', async () => {
  const { options } = await setUp([
    ...times(5, ' Cat\n', 'cat'),
    ...times(2, 'dog', 'cat'),
    ...times(2, 'dog', 'dog'),
    ...times(1, 'refuse', 'bird'),
    ...times(3, 'cat', ''),
  ]);
  const result = await evaluate({ ...options, minAccuracy: 0.7 });

  expect(result).toMatchObject({
    status: 'finished',
    passed: true,
    rows: 10,
    correct: 7,
    error: 1,
    skipped: 3,
    calls: 10,
  });
  // Wilson's interval for 7 of 10.
  expect(result.interval.map((end) => end.toFixed(4))).toEqual(['0.3968', '0.8922']);
  expect(result.fields.response.classes).toEqual([
    { label: 'cat', rows: 7, precision: 1, recall: 5 / 7 },
    { label: 'dog', rows: 2, precision: 0.5, recall: 1 },
    { label: 'bird', rows: 1, precision: null, recall: 0 },
  ]);
  expect(result.fields.response.confusions).toEqual([{ expected: 'cat', actual: 'dog', rows: 2 }]);
  expect(result.wrong).toMatchObject([
    { row: 6, input: { says: 'dog' }, mistakes: [{ field: 'response', expected: 'cat', actual: 'dog' }] },
    { row: 7 },
    { row: 10, mistakes: [{ expected: 'bird', actual: null }], error: { kind: 'refusal' } },
  ]);
  expect(await evaluate({ ...options, minAccuracy: 0.71 })).toMatchObject({ passed: false, calls: 0, cached: 10 });
});

test('a row is right only when all its labelled fields are', async () => {
  const schema = {
    type: 'object',
    properties: { urgent: { type: 'boolean' }, about: { type: 'object', properties: { stars: { type: 'integer' } } } },
  };
  const says = JSON.stringify({ urgent: true, about: { stars: 4 } });
  const labels = [
    ['YES', '4.0'],
    ['no', '4'],
    ['1', ''],
  ];
  const { options } = await setUp(
    labels.map(([urgent, stars]) => ({ says, urgent, stars })),
    { schema },
  );
  expect(await evaluate({ ...options, expect: { urgent: 'urgent', 'about.stars': 'stars' } })).toMatchObject({
    rows: 3,
    correct: 2,
    fields: { urgent: { rows: 3, correct: 2 }, 'about.stars': { rows: 2, correct: 2 } },
  });
});

test('the label column may have the name of the result column', async () => {
  const { options } = await setUp(times(2, 'cat', 'cat'), { column: 'label' });
  expect((await evaluate({ ...options, expect: { label: 'label' } })).accuracy).toBe(1);
});

test('a list matches in any order and notation', () => {
  const forms = ['b; A', '["a","b"]', '[a, b]', ['B', 'a', 'a']];
  expect(new Set(forms.map((form) => labelOf(form, [])))).toEqual(new Set(['[a, b]']));
});

test('any share of errors is scored, not a reason to pause', async () => {
  const { options } = await setUp([...times(1, 'cat', 'cat'), ...times(599, 'refuse', 'cat')]);
  expect(await evaluate(options)).toMatchObject({ status: 'finished', rows: 600, correct: 1, error: 599 });
});

test('a run that pauses does not pass', async () => {
  const { options } = await setUp(times(5, 'cat', 'cat'), {}, { outage: 'no_credit' });
  expect(await evaluate(options)).toMatchObject({ status: 'paused', passed: false, rows: 0, error: 0 });
});

test('warns when the prompt gives the label away', async () => {
  const { options } = await setUp(times(1, 'cat', 'cat'), { prompt: '{{label}}' });
  const warnings = [];
  await evaluate({ ...options, onWarning: (message) => warnings.push(message) });
  expect(warnings).toEqual([expect.stringContaining('label column "label"')]);
});

test.each([
  [{ expect: { topic: 'label' } }, 'no field "topic". Choose from: response'],
  [{ expect: { response: 'truth' } }, 'no column "truth"'],
  [{ expect: { response: 'blank' } }, 'No row can be scored'],
  [{ expect: {} }, 'expect must name'],
  [{ minAccuracy: 92 }, 'a share from 0 to 1'],
])('%j is refused before any call', async (changes, message) => {
  const { simulator, options } = await setUp([{ says: 'cat', label: 'cat', blank: '' }]);
  await expect(evaluate({ ...options, ...changes })).rejects.toMatchObject({
    name: 'InvalidInputError',
    message: expect.stringContaining(message),
  });
  expect(simulator.bill().requests).toBe(0);
});
