import fc from 'fast-check';
import { expect, test } from 'vitest';
import { resolveJob } from '../../src/job/resolve.ts';
import { matchColumn, placeholdersOf } from '../../src/job/template.ts';
import { ExactNumber } from '../../src/table/value-type.ts';
import { completion, promptTask, serve } from '../tasks/support.ts';

const UNUSED = 'http://127.0.0.1:9';
const rendered = async (prompt, row) => (await promptTask(UNUSED, { prompt })).render(row);

test.each([
  ['{{review}}', { ' Review ': 'good' }, 'good'],
  ['{{ first name }}!', { 'first name': 'Ada' }, 'Ada!'],
  ['{{Review}}', { review: 'lower', Review: 'upper' }, 'upper'],
  ['{{ a }}', { ' a ': 'padded', a: 'bare' }, 'padded'],
  ['{{caf\u00e9}}', { 'cafe\u0301': 'open' }, 'open'],
  ['{{user.name}} {{user.tags.1}}', { user: { name: 'Ada', tags: ['a', 'b'] } }, 'Ada b'],
  ['{{user.name}}', { 'user.name': 'flat', user: { name: 'nested' } }, 'flat'],
  [
    '{{a}} {{b}} {{c}}',
    { a: 2n ** 63n, b: new ExactNumber('1.10'), c: [1, null] },
    '9223372036854775808 1.10 [1,null]',
  ],
  ['{{a}}|{{b}}', { a: 0, b: null }, '0|'],
  ['{{__proto__}}', JSON.parse('{"__proto__": "a name"}'), 'a name'],
  ['${{price}} {"a": {"b": {{price}}}}', { price: '5' }, '$5 {"a": {"b": 5}}'],
  ['\\{{a}} $${HOME} {{}} {{a}}', { a: 'x' }, '{{a}} ${HOME} {{}} x'],
  ['No column', { a: '' }, 'No column'],
])('%s is filled in', async (prompt, row, expected) => {
  expect(await rendered(prompt, row)).toEqual({ request: { content: { prompt: expected } } });
});

test('a row is skipped when all the cells that the job uses are empty', async () => {
  expect(await rendered('{{a}} {{b}} {{c.d}}', { a: ' \n', b: null, c: null, other: 'x' })).toEqual({ skip: true });
});

test('a field that a value lacks is empty, with one warning', async () => {
  const { render, warnings } = await promptTask(UNUSED, { prompt: '{{id}}:{{user.constructor}}' });
  expect([1, 2].map((id) => render({ id, user: { name: 'Ada' } }).request.content.prompt)).toEqual(['1:', '2:']);
  expect(warnings).toEqual([expect.stringContaining('no field "constructor"')]);
});

test('a missing or ambiguous column is refused with the columns that there are', async () => {
  await expect(rendered('{{reveiw}}', { id: 1, Review: 'x' })).rejects.toThrow(
    'rows.csv: there is no column "reveiw", which the job uses. Its columns are "id", "Review".',
  );
  expect(() => matchColumn('review', ['Review', 'REVIEW '], 'a.csv')).toThrow('any of the columns "Review", "REVIEW "');
});

test('placeholders are collected from every templated part of a job', () => {
  const http = { url: 'https://example.com/{{id}}', headers: { a: '{{ who }}' }, body: { b: ['{{id}} {{c.d}}'] } };
  expect(placeholdersOf(resolveJob({ http }))).toEqual(['id', 'who', 'c.d']);
});

test("a row's text is never expanded, and the job's variables only when a request is sent", async () => {
  const { url, requests } = await serve(() => completion('fine'));
  const variables = { TEAM: 'blue-team', SECRET: 'never-sent' };
  const job = { prompt: '${TEAM}: {{a}}{{b}}', params: { user: '${TEAM}' } };
  const { task, render, ask } = await promptTask(url, job, { variables });
  const fragments = fc.array(fc.constantFrom('$', '{', '}', '{{b}}', '${SECRET}', 'SECRET', '$&', '\\', '"', '\n'));
  const text = fragments.map((parts) => parts.join(''));

  await fc.assert(
    fc.asyncProperty(text, text, async (a, b) => {
      const row = { a: `x${a}`, b };
      await ask(row);
      expect(JSON.parse(requests.at(-1).body)).toMatchObject({
        messages: [{ content: `blue-team: x${a}${b}` }],
        user: 'blue-team',
      });
      const { request } = render(row);
      expect(JSON.stringify([request.content, task.sent.settings])).not.toContain('blue-team');
    }),
    { seed: 1, numRuns: 60 },
  );
});
