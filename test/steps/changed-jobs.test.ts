import { setImmediate } from 'node:timers/promises';
import { describe, expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { finish } from '../../src/steps/finish/finish.ts';
import { withLocalContext } from '../../src/steps/local/context.ts';
import { runSteps } from '../../src/steps/local/run.ts';
import { split } from '../../src/steps/split/split.ts';
import { work } from '../../src/steps/work/work.ts';
import { readChunkList } from '../../src/steps/work-files.ts';
import { CUT_OFF, echoProject, NO_CREDIT, setVariables } from '../support/echo.ts';

const TEXTS = ['a', 'b', 'c', 'd'];
const schemaOf = (...names) => ({
  type: 'object',
  properties: Object.fromEntries(names.map((name) => [name, { type: 'string' }])),
  required: names.toSorted(),
});

async function projectWithRows() {
  const project = await echoProject();
  project.write('in.csv', TEXTS);
  return project;
}

describe('--retry-failed', () => {
  test('keeps an answer only for the row that it was made from', async () => {
    const project = await echoProject();
    project.write('in.csv', 'id,text\n1,a\n2,"b\n3,c\n4,d"\n5,e\n6,f\n');
    project.refuse = (prompt) => (prompt.includes('\n') ? CUT_OFF : undefined);
    expect(await project.run(project.model({ input: { quotes: 'double' } }))).toMatchObject({ rows: 4, error: 1 });

    const summary = await project.run(project.model({ input: { quotes: 'none' } }), { retryFailed: true });
    expect(summary).toMatchObject({ rows: 6, ok: 6, calls: 3 });
    expect(await project.answers()).toEqual(['a', '"b', 'c', 'd"', 'e', 'f']);
  });

  test.each([
    ['prompt', { prompt: 'Old {{text}}' }, { prompt: 'New {{text}}' }, TEXTS.map((text) => `New ${text}`)],
    ['where', { where: 'text == "a"' }, {}, TEXTS],
  ])('finishes a run that paused after a change of %s', async (_, before, after, expected) => {
    const project = await projectWithRows();
    await project.run(project.model(before));
    project.refuse = () => NO_CREDIT;
    expect(await project.run(project.model(after))).toMatchObject({ status: 'paused' });

    project.refuse = () => undefined;
    const { prompt_version } = await project.run(project.model(after), { retryFailed: true });
    expect(await project.read('response, response_meta.prompt_version')).toEqual(
      expected.map((response) => ({ response, prompt_version })),
    );
  });

  test('with nothing to retry does not stand in for a run of the changed job', async () => {
    const project = await projectWithRows();
    const old = await project.run(project.model());
    await project.run(project.model({ prompt: 'New {{text}}' }), { retryFailed: true });
    expect(await project.read('DISTINCT response_meta.prompt_version AS v')).toEqual([{ v: old.prompt_version }]);

    await project.run(project.model({ prompt: 'New {{text}}' }));
    expect(await project.answers()).toEqual(TEXTS.map((text) => `New ${text}`));
  });
});

describe('a variable', () => {
  test('in a prompt is part of the request, and the run says that it changed', async () => {
    const project = await projectWithRows();
    const job = project.model({ prompt: 'To ${TARGET}: {{text}}' });
    for (const [TARGET, calls] of [
      ['French', 4],
      ['German', 4],
      ['French', 0],
    ]) {
      setVariables({ TARGET });
      expect(await project.run(job)).toMatchObject({ ok: 4, calls });
      expect(await project.answers()).toEqual(TEXTS.map((text) => `To ${TARGET}: ${text}`));
    }
    expect(project.warnings).toEqual(Array(2).fill(expect.stringContaining('The value of TARGET has changed')));
  });

  test('in a URL sends the rows to the new address', async () => {
    const project = await projectWithRows();
    for (const stage of ['staging', 'production']) {
      setVariables({ API: `${project.url}/${stage}` });
      await project.run({ http: { url: '${API}/notes', body: { text: '{{text}}' } } });
    }
    expect(project.requests.filter(({ url }) => url === '/production/notes')).toHaveLength(4);
  });

  test('is scrubbed from answers only if it is a credential, and a new credential costs nothing', async () => {
    const project = await projectWithRows();
    const job = project.model({ prompt: '${AUTHOR} ${PIN} ${SHOP_KEY} {{text}}', secrets: ['PIN'] });
    setVariables({ AUTHOR: 'Some Writer 2', PIN: 'pin-1234-5678', SHOP_KEY: 'sk-0123456789' });
    await project.run(job);
    expect((await project.answers())[0]).toBe('Some Writer 2 ${PIN} ${SHOP_KEY} a');

    setVariables({ PIN: 'pin-8765-4321', SHOP_KEY: 'sk-9876543210' });
    expect(await project.run(job)).toMatchObject({ ok: 4, calls: 0 });
  });
});

test("a new order of a schema's fields is asked for again", async () => {
  const project = await projectWithRows();
  await project.run(project.model({ schema: schemaOf('label', 'why') }));
  expect(await project.run(project.model({ schema: schemaOf('why', 'label') }))).toMatchObject({ ok: 4, calls: 4 });
  expect(await project.read('response.label')).toEqual(TEXTS.map((text) => ({ label: `why<label: ${text}` })));
});

test.each([
  ['prompt', { prompt: 'New {{text}}' }],
  ['field', { schema: schemaOf('verdict') }],
  ['format', { format: 'delta' }],
])('a run pauses when another %s is deployed between its steps', async (_, change) => {
  const project = await projectWithRows();
  const [before, after] = [{}, change].map((keys) => resolveJob(project.model({ schema: schemaOf('label'), ...keys })));
  const request = { id: 'one', inputs: [project.path('in.csv')], out: project.path('out'), work: project.path('work') };
  const as = (job, step) => withLocalContext(job, { state: project.path('state') }, step);

  await as(before, (context) => split(context, request));
  const summary = await as(after, async (context) => {
    for (const pointer of await readChunkList(context.objects, request)) await work(context, request, pointer, 0);
    return finish(context, request);
  });
  expect(summary).toMatchObject({ status: 'paused', ok: 0, cause: expect.stringContaining('was changed while') });
  expect(project.requests).toEqual([]);

  expect(await as(before, (context) => runSteps(context, { ...request, id: 'two' }))).toMatchObject({ ok: 4 });
});

test('a run that is cancelled while its plan is being written is not reported as finished', async () => {
  const project = await projectWithRows();
  const request = { id: 'one', inputs: [project.path('in.csv')], out: project.path('out'), work: project.path('work') };

  const summary = await withLocalContext(resolveJob(project.model({})), { state: project.path('state') }, (context) => {
    const { objects } = context;
    // The split step runs just after `finish` has looked for the list of sources, and holds up any other read.
    let hasSplit: Promise<unknown> | undefined;
    const get = async (uri: string) => {
      const isFirst = hasSplit === undefined && uri.endsWith('sources.json');
      if (!isFirst) {
        await setImmediate();
        await hasSplit;
        return objects.get(uri);
      }
      const found = objects.get(uri);
      hasSplit = found.then(() => split(context, request));
      await hasSplit;
      return found;
    };
    const overtaken = new Proxy(objects, { get: (_, name) => (name === 'get' ? get : objects[name].bind(objects)) });
    return finish({ ...context, objects: overtaken, signal: AbortSignal.abort() }, request);
  });
  expect(summary.status).toBe('interrupted');
});
