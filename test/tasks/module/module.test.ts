import { execFile } from 'node:child_process';
import { mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { expect, test } from 'vitest';
import { readJobFile } from '../../../src/job/load.ts';
import { ExactNumber } from '../../../src/table/value-type.ts';
import { bundleModule } from '../../../src/tasks/module/module-bundle.ts';
import { manualClock } from '../../support/manual-clock.ts';
import { PROJECT, scratchFolder } from '../../support/scratch.ts';
import { taskFor } from '../support.ts';

/** Writes the files into a new folder, and returns the path of the first. */
function project(files) {
  const folder = scratchFolder();
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
  return join(folder, Object.keys(files)[0]);
}

const answering = (body) => project({ 'main.js': `export default () => (rows) => ${body};` });

const TYPESCRIPT = {
  'main.ts': `import { shout } from 'shout';
    import { suffix } from './suffix.ts';
    export default (params: { prefix: string }) => (rows: { text: string }[]) =>
      rows.map(({ text }) => params.prefix + shout(text) + suffix);`,
  'suffix.ts': 'export const suffix: string = "!";',
  'node_modules/shout/package.json': '{ "name": "shout", "version": "1.0.0" }',
  'node_modules/shout/index.js': 'require("node:os"); exports.shout = (text) => text.toUpperCase();',
};

test('a TypeScript module gets its imports, its packages and its params, and leaves no file behind', async () => {
  const module = project(TYPESCRIPT);
  const { ask } = await taskFor({ module, params: { prefix: '${MARK} ' } }, { variables: { MARK: '>' } });
  expect((await ask({ text: 'a' }, { text: 'b' })).values).toEqual(['> A!', '> B!']);
  expect(readdirSync(dirname(module)).sort()).toEqual(['main.ts', 'node_modules', 'suffix.ts']);
});

test.each([
  ['main.cjs', 'const { sep } = require("node:path"); module.exports = () => (rows) => rows.map(() => sep);'],
  ['main.cjs', 'exports.setup = () => (rows) => rows.map(() => require("node:path").sep);'],
  [
    'main.mjs',
    `import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);
    const { sep } = await import('node:path'); require('node:os'); export const setup = () => (rows) => rows.map(() => sep);`,
  ],
])('%s can be written in the usual ways (%#)', async (name, code) => {
  expect(await (await taskFor({ module: project({ [name]: code }) })).ask({})).toMatchObject({ values: ['/'] });
});

test("the identity covers the module's files and its packages' versions, wherever it is and however bundled", async () => {
  const identityOf = async (module) => (await taskFor({ module })).task.sent;
  const original = await identityOf(project(TYPESCRIPT));
  expect(await identityOf(project(TYPESCRIPT))).toEqual(original);
  expect(await identityOf(project({ ...TYPESCRIPT, 'suffix.ts': 'export const suffix = "?";' }))).not.toEqual(original);
  const upgraded = { ...TYPESCRIPT, 'node_modules/shout/package.json': '{ "version": "2.0.0" }' };
  expect(await identityOf(project(upgraded))).not.toEqual(original);

  const deployed = project({ 'bundle.mjs': bundleModule(project(TYPESCRIPT), []) });
  expect(await identityOf(deployed)).toEqual(original);
  const { ask } = await taskFor({ module: deployed, params: { prefix: 'deployed ' } });
  expect((await ask({ text: 'a' })).values).toEqual(['deployed A!']);
});

test('setup runs once in a process, and not before the first call', async () => {
  const code = 'export default () => { globalThis.setups = (globalThis.setups ?? 0) + 1; return (rows) => rows; };';
  const module = project({ 'main.js': code });
  const [first, second] = [await taskFor({ module }), await taskFor({ module })];
  await first.task.check();
  expect(globalThis.setups).toBeUndefined();
  await Promise.all([first.ask({}), first.ask({}), second.ask({})]);
  expect(globalThis.setups).toBe(1);
});

test('rows arrive as plain JSON, and a function that changes them does no harm', async () => {
  const { task, render } = await taskFor({ module: answering('rows.map((row) => { row.list.push(0); return row; })') });
  const { request } = render({ small: 5n, long: 2n ** 60n, price: new ExactNumber('1.10'), list: [] });
  const expected = '{"small":5,"long":"1152921504606846976","price":"1.10","list":[0]}';
  for (const key of ['first', 'again']) {
    expect((await task.call([{ key, request }], new AbortController().signal)).values).toEqual([expected]);
  }
});

test('a schema types the results', async () => {
  const schema = { type: 'object', properties: { vector: { type: 'array', items: { type: 'number' } } } };
  const module = answering('rows.map(({ ok }) => ({ vector: ok ? Float32Array.of(0.5) : [NaN], extra: 1 }))');
  const { ask } = await taskFor({ module, schema });
  expect((await ask({ ok: true })).values).toEqual([{ vector: [0.5] }]);
  expect((await ask({ ok: false })).error).toMatchObject({
    kind: 'invalid_answer',
    message: expect.stringContaining('vector.0'),
  });
});

test.each([
  ['{ throw new Error("no good"); }', 'no good'],
  ['Promise.reject("no good")', 'no good'],
  ['rows.slice(1)', 'the function returned 1 results for 2 rows'],
  ['undefined', 'the function returned no list for 2 rows'],
])('a batch that ends in %s fails', async (body, message) => {
  const { ask } = await taskFor({ module: answering(body) });
  expect(await ask({}, {})).toMatchObject({ billed: false, error: { kind: 'module_error', message } });
});

test('a result may be a promise, as from rows.map(async …)', async () => {
  const { ask } = await taskFor({ module: answering('rows.map(async ({ text }) => text)') });
  expect((await ask({ text: 'a' })).values).toEqual(['a']);
});

test('a batch that hangs is given up', async () => {
  globalThis.testClock = manualClock();
  const module = answering('new Promise(() => globalThis.testClock.advance(600_000))');
  const { ask } = await taskFor({ module }, { clock: globalThis.testClock });
  expect((await ask({})).error.message).toContain('retry.timeoutSeconds');
});

test.each([
  ['export default () => { throw new Error("no model file"); };', 'no model file'],
  ['export default (rows) => [];', 'must be a setup function'],
  ['import "not-installed"; export default () => () => [];', 'not-installed'],
])('a broken setup pauses the run: %s', async (code, message) => {
  const { ask } = await taskFor({ module: project({ 'main.js': code }) });
  expect(await ask({})).toMatchObject({ reason: 'module_setup', message: expect.stringContaining(message) });
});

test('a module that is missing or does not parse is refused with the place', async () => {
  await expect(taskFor({ module: join(scratchFolder(), 'none.js') })).rejects.toThrow(/there is no file .*none.js/);
  await expect(taskFor({ module: project({ 'main.js': '\nexport default (' }) })).rejects.toThrow(/main.js:2: /);
});

test('the in-worker model example is a valid job whose module builds', async () => {
  const { task } = await taskFor(readJobFile(join(PROJECT, 'examples/in-worker-model/job.yaml')));
  expect(task.resultType.struct.map(({ name }) => name)).toEqual(['label', 'similarity']);
});

test('the command ends although a module keeps a timer running', async () => {
  const main = 'export default () => { setInterval(() => {}, 1000); return (rows) => rows; };';
  const cwd = dirname(project({ 'main.js': main, 'job.yaml': 'module: ./main.js', 'rows.csv': 'text\nHello\n' }));
  const command = [
    join(PROJECT, 'dist/cli.js'),
    ...'run rows.csv --job job.yaml --out out --state state --json'.split(' '),
  ];
  const { stdout } = await promisify(execFile)(process.execPath, command, {
    cwd,
    timeout: 60_000,
    killSignal: 'SIGKILL',
  });
  expect(JSON.parse(stdout)).toMatchObject({ ok: 1 });
});
