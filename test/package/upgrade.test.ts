// Release 0.1.0 begins each output here, and this version goes on with it.
import { execFile } from 'node:child_process';
import { appendFileSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { withBareIntegers, withExactIntegers } from '../../src/job/exact-integers.ts';
import { echoProject, NO_CREDIT, setVariables } from '../support/echo.ts';
import { CLIENT_SECRET, oauthServer } from '../support/oauth.ts';
import { builtRelease } from '../support/release.ts';

const TEXTS = ['a', 'b', 'c'];
const SCHEMA = { type: 'object', properties: { label: { type: 'string' }, why: { type: 'string' } } };

async function oldProject(context) {
  const [release, project] = await Promise.all([builtRelease(context, '0.1.0'), echoProject()]);
  project.write('here/in.csv', TEXTS);
  const paths = { input: 'here/in.csv', out: 'here/out' };
  return Object.assign(project, {
    runOld(job) {
      project.write('job.json', withBareIntegers(JSON.stringify(withExactIntegers(job))));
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

  test.for([
    ['a mapping', (account) => ({ account, text: '{{text}}' })],
    ['a string', (account) => `{"account": ${account}, "text": "{{text}}"}`],
  ])('a POST with an integer that was rounded is not repeated, where its body is %s', async ([, bodyOf], context) => {
    const project = await oldProject(context);
    const jobOf = (account) => ({ http: { url: project.url, body: bodyOf(account) }, id: 'text' });
    const endings = () => project.requests.splice(0).map(({ body }) => /(\d{3}),/.exec(body)[1]);
    expect(await project.runOld(jobOf(1234567890123456789n))).toBe(0);
    expect(endings()).toEqual(['800', '800', '800']);

    project.append('d');
    expect(await project.runNew(jobOf(1234567890123456789n))).toMatchObject({ ok: 4 });
    expect(endings()).toEqual(['789']);
    expect(project.warnings).toEqual([expect.stringContaining('rounded integers')]);

    await project.runNew(jobOf(1234567890123456790n));
    expect(endings()).toEqual(['790', '790', '790', '790']);
    await project.runNew(jobOf(1234567890123456791n), { out: 'new' });
    expect(endings()).toEqual(['791', '791', '791', '791']);
    await project.runNew(jobOf(1234567890123456789n), { refresh: true });
    expect(endings()).toEqual(['789', '789', '789', '789']);
  });

  test('auth takes the place of a header only once the output has noted that', async (context) => {
    const [project, { auth }] = [await oldProject(context), await oauthServer()];
    const http = { url: project.url, body: { text: '{{text}}' } };
    const withHeader = { http: { ...http, headers: { authorization: 'Bearer ${API_TOKEN}' } } };
    setVariables({ API_TOKEN: 'token-0123456789', CLIENT_SECRET });
    expect(await project.runOld(withHeader)).toBe(0);
    await expect(project.runNew({ http, auth })).rejects.toThrow('run the job once as it was');
    await project.runNew(withHeader);
    project.append('d');
    expect(await project.runNew({ http, auth })).toMatchObject({ ok: 4, calls: 1 });
    expect(project.requests).toHaveLength(4);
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
