import { expect, test } from 'vitest';
import { batch } from '../../src/steps/batch/batch.ts';
import { finish } from '../../src/steps/finish/finish.ts';
import { split } from '../../src/steps/split/split.ts';
import { batchRig } from './support.ts';

const objectOf = (...fields) => ({
  type: 'object',
  properties: Object.fromEntries(fields.map((field) => [field, { type: 'string' }])),
  required: fields.toSorted(),
});

// On AWS each step takes the job as it is deployed at that moment, so here each step gets a context of its own.
test.each([
  ['the prompt', { prompt: 'Shout {{text}}' }, 'French'],
  ["a field's name", { schema: objectOf('label', 'reason') }, 'French'],
  ['the order of the fields', { schema: objectOf('why', 'label') }, 'French'],
  ['a variable', {}, 'German'],
])('a change of %s while a batch is pending pauses the run, and mixes no answers', async (change, job, tongue) => {
  const { run, withContext, request, secrets, simulator, skip } = await batchRig({
    rows: 5,
    batchMs: 60_000,
    job: { system: 'In ${TONGUE}.', schema: objectOf('label', 'why') },
  });
  const execution = request({});
  const step = (action, job?) => withContext({ job }, (context) => action(context, execution));
  const poll = (context) => batch(context, execution, 0);
  secrets.variables.TONGUE = 'French';
  await step(split);
  expect(await step(poll)).toMatchObject({ status: 'wait' });

  skip(120_000);
  simulator.configure({ batchMs: 0 });
  secrets.variables.TONGUE = tongue;
  expect(await step(poll, job)).toEqual({ status: 'paused' });
  expect(await step(finish, job)).toMatchObject({ ok: 0, cause: expect.stringMatching(/changed while the run/) });

  // A result column cannot change its type in place.
  const overwrite = change === "a field's name";
  expect(await run({ job, overwrite })).toMatchObject({ status: 'finished', ok: 5, cached: 0 });
  expect(simulator.bill()).toMatchObject({ batches: 2, billed: 10, files: 0 });
  secrets.variables.TONGUE = 'French';
  expect(await run({ overwrite })).toMatchObject({ status: 'finished', ok: 5 });
  expect(simulator.bill().billed).toBe(10);
});
