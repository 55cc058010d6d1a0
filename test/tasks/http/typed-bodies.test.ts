import fc from 'fast-check';
import { expect, test } from 'vitest';
import { loadJob } from '../../../src/index.ts';
import { ExactNumber } from '../../../src/table/value-type.ts';
import { echoProject } from '../../support/echo.ts';
import { serve, taskFor } from '../support.ts';

const UNUSED = 'http://127.0.0.1:9';
const FORM = { 'content-type': 'application/x-www-form-urlencoded' };
const LONG = '1234567890123456789';

async function bodyFor(http, row) {
  const { request, error } = (await taskFor({ http: { url: UNUSED, ...http } })).render(row);
  return error?.kind ?? request.content.body;
}

test.each([
  [3, '3'],
  [false, 'false'],
  [null, 'null'],
  [['a', { b: 1 }], '["a",{"b":1}]'],
  [BigInt(LONG), LONG],
  [new ExactNumber('0.10'), '0.10'],
  [` [${LONG}, 1.10]\n`, `[${LONG}, 1.10]`],
  ['"text"', '"text"'],
  ['', 'null'],
])('| json sends the cell %o as %s', async (v, json) => {
  expect(await bodyFor({ body: { v: '{{ v|json }}', id: '{{id}}' } }, { v, id: 1 })).toBe(`{"v":${json},"id":"1"}`);
});

test.each([['three'], ['1, "admin": true'], ['007'], ['{"a":'], [Number.NaN], [[Infinity]]])(
  'the cell %o is no JSON, and makes a bad row',
  async (v) => {
    expect(await bodyFor({ body: { v: '{{v | json}}' } }, { v })).toBe('bad_row');
  },
);

test('no text can add to the body, or have a variable expanded', async () => {
  const { url, requests } = await serve(() => ({ body: 'fine' }));
  const job = { http: { url, body: { v: '{{v | json}}', key: '${API_KEY}' } } };
  const { render, ask } = await taskFor(job, { variables: { API_KEY: 'key-0123456789' } });
  const pieces = fc.array(fc.constantFrom('"', '1', ',', ':', '{', '}', '[', ']', '\\', '${API_KEY}', '"${API_KEY}"'), {
    minLength: 1,
  });
  await fc.assert(
    fc.asyncProperty(
      fc.oneof(
        pieces.map((parts) => parts.join('')),
        fc.json(),
      ),
      async (v) => {
        if (render({ v }).error) return void expect(() => JSON.parse(v)).toThrow();
        await ask({ v });
        expect(JSON.parse(requests.at(-1).body)).toEqual({ v: JSON.parse(v), key: 'key-0123456789' });
      },
    ),
    { seed: 1, numRuns: 150, examples: [['"${API_KEY}"']] },
  );
});

test.each([
  [{ body: '{{v | json}}' }, { v: { a: [1] } }, '{"a":[1]}'],
  [{ body: ['{{v.a | json}}', '{{v.a}}'] }, { v: { a: 1 } }, '[1,"1"]'],
  [{ body: `{"n": {{v | json}}, "m": "{{v | json}}", "id": ${LONG}}` }, { v: '2' }, `{"n":2,"m":2,"id":${LONG}}`],
  [{ body: { id: BigInt(LONG), small: 5n } }, {}, `{"id":${LONG},"small":5}`],
  [{ headers: FORM, body: { v: '{{v | json}}', id: BigInt(LONG) } }, { v: ['&'] }, `v=%5B%22%26%22%5D&id=${LONG}`],
  [
    { body: { a: '{{v | json}}', b: 'x {{v | json}}' } },
    { v: '1', 'v | json': 'o"wn' },
    '{"a":"o\\"wn","b":"x o\\"wn"}',
  ],
])('the body of %o is filled in', async (http, row, body) => {
  expect(await bodyFor(http, row)).toBe(body);
});

test.each([
  [{ body: { a: 'about {{v | json}}' } }, '"| json" works only in http.body'],
  [{ headers: { a: '{{v | json}}' }, body: '{{v | json}}' }, '"| json" works only in http.body'],
  [{ url: `${UNUSED}/?q={{v | path}}` }, '"| path" works only in the path'],
  [{ url: `${UNUSED}/{{v | url}}` }, '"| url" works only as the whole'],
  [{ body: { a: '{{v | jsn}}' } }, 'one filter, of file, json'],
])('%j is refused', async (http, words) => {
  await expect(bodyFor(http, { v: '1' })).rejects.toThrow(words);
});

test('long integers in a job file arrive whole, also after the job was stored as JSON', async () => {
  const project = await echoProject();
  project.write('in.csv', 'qty,tags\n3,"[""a""]"\nmany,[]\n');
  const body = `{ account: ${LONG}, ${LONG}: [-${LONG}], qty: "{{qty | json}}", tags: "{{tags | json}}" }`;
  project.write('job.yaml', `http:\n  url: ${project.url}\n  headers: { x-account: ${LONG} }\n  body: ${body}`);
  await project.run(JSON.parse(JSON.stringify(await loadJob(project.path('job.yaml')))));
  expect(await project.read('response, response_error.kind AS kind')).toEqual([
    { response: `{"account":${LONG},"${LONG}":[-${LONG}],"qty":3,"tags":["a"]}`, kind: null },
    { response: null, kind: 'bad_row' },
  ]);
  expect(project.requests[0].headers['x-account']).toBe(LONG);
});

test("so do those in params, for a model and a module, while a row's text stays as it is", async () => {
  const project = await echoProject();
  const text = `{"$integer":"${LONG}"}`;
  project.write('in.jsonl', `${JSON.stringify({ text })}\n`);
  const params = `params: { seed: ${LONG} }`;
  project.write(
    'model.yaml',
    `{ model: openai/gpt-4o-mini, baseUrl: "${project.url}", prompt: "{{text}}", ${params} }`,
  );
  await project.run(project.path('model.yaml'), { input: 'in.jsonl' });
  expect(project.requests[0].body).toContain(`"seed":${LONG}`);
  expect(await project.answers()).toEqual([text]);

  project.write('seed.mjs', 'export default ({ seed }) => (rows) => rows.map(() => seed);');
  project.write('module.yaml', `{ module: seed.mjs, ${params} }`);
  await project.run(project.path('module.yaml'), { input: 'in.jsonl', out: 'module' });
  expect(await project.answers('module')).toEqual([LONG]);
});

test.each([
  [
    'body:\n    qty: {{qty}}',
    ':4:10: without quotes, YAML reads {{qty}} as a mapping. Write "{{qty}}" to send text, or "{{qty | json}}"',
  ],
  ['body: { items: [{{ item | json }}] }', 'Write "{{item | json}}".'],
  ['body: {{payload}}', ':3:9: without quotes'],
  ['headers: { a: {{qty}} }', 'put quotes around'],
])('the unquoted placeholder in %j is refused', async (yaml, words) => {
  const project = await echoProject();
  project.write('job.yaml', `http:\n  url: ${UNUSED}\n  ${yaml}`);
  await expect(loadJob(project.path('job.yaml'))).rejects.toThrow(words);
});
