// Release 0.1.0 begins each output here, and this version goes on with it.
import { execFile } from 'node:child_process';
import { appendFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { echoProject, NO_CREDIT, setVariables } from '../support/echo.ts';
import { builtRelease } from '../support/release.ts';

const TEXTS = ['a', 'b', 'c'];
const SCHEMA = { type: 'object', properties: { label: { type: 'string' }, why: { type: 'string' } } };

async function oldProject(context) {
  const [release, project] = await Promise.all([builtRelease(context, '0.1.0'), echoProject()]);
  project.write('here/in.csv', TEXTS);
  const paths = { input: 'here/in.csv', out: 'here/out' };
  return Object.assign(project, {
    runOld(job) {
      project.write('job.json', JSON.stringify(job));
      const command = ['run', paths.input, '--job', 'job.json', '--out', paths.out, '--state', 'state'];
      return new Promise((resolve) => {
        execFile('node', [join(release, 'dist/cli.js'), ...command], { cwd: project.path('.') }, (error) =>
          resolve(error?.code ?? 0),
        );
      });
    },
    runNew: (job, options = {}) => project.run(job, { ...paths, ...options }),
    append: (text, folder = 'here') => appendFileSync(project.path(`${folder}/in.csv`), `${text}\n`),
  });
}

describe('after an upgrade', { tags: 'slow' }, () => {
  test('a paused run with a variable and a schema buys only what it lacks', async (context) => {
    const project = await oldProject(context);
    const job = project.model({ prompt: '${TARGET} {{text}}', schema: SCHEMA, limits: { concurrency: 1 } });
    setVariables({ TARGET: 'French' });
    project.refuse = (prompt) => (prompt.endsWith('a') ? undefined : NO_CREDIT);
    expect(await project.runOld(job)).not.toBe(0);

    project.refuse = () => undefined;
    project.requests.length = 0;
    expect(await project.runNew(job)).toMatchObject({ status: 'finished', ok: 3 });
    expect(project.requests).toHaveLength(2);
  });

  test("an output is taken to be of a variable's first value, and of no other", async (context) => {
    const project = await oldProject(context);
    const job = project.model({ prompt: '${TARGET} {{text}}' });
    setVariables({ TARGET: 'French' });
    expect(await project.runOld(job)).toBe(0);
    expect(await project.runNew(job)).toMatchObject({ calls: 0 });
    expect(project.warnings).toEqual([expect.stringContaining('did not record the value of TARGET')]);
    project.append('d');
    expect(await project.runNew(job)).toMatchObject({ ok: 4, calls: 1 });

    setVariables({ TARGET: 'German' });
    for (const out of ['here/out', 'new']) {
      await project.runNew(job, { out });
      expect(await project.answers(out)).toEqual([...TEXTS, 'd'].map((text) => `German ${text}`));
    }
  });

  test('the answers to a schema are used, until its fields are reordered', async (context) => {
    const project = await oldProject(context);
    expect(await project.runOld(project.model({ schema: SCHEMA }))).toBe(0);
    expect(await project.runNew(project.model({ schema: SCHEMA }), { out: 'new' })).toMatchObject({ ok: 3, calls: 0 });

    const { why, label } = SCHEMA.properties;
    const reordered = project.model({ schema: { ...SCHEMA, properties: { why, label } } });
    expect(await project.runNew(reordered)).toMatchObject({ ok: 3, calls: 3 });
  });

  test('no POST is repeated, also when the project then moves', async (context) => {
    const project = await oldProject(context);
    const job = { http: { url: '${API}/notes', body: { text: '{{text}}' } } };
    setVariables({ API: project.url });
    expect(await project.runOld(job)).toBe(0);
    project.append('d');
    await project.runNew(job);
    renameSync(project.path('here'), project.path('there'));
    project.append('e', 'there');
    await project.runNew(job, { input: 'there/in.csv', out: 'there/out' });
    expect(project.requests.map(({ body }) => JSON.parse(body).text).sort()).toEqual([...TEXTS, 'd', 'e']);
  });
});
