import { expect, test } from 'vitest';
import { decodeEntry, encodeEntry } from '../../src/worker/entry.ts';

const value = `"naïve"\n${'word '.repeat(200)}`;
const entryOf = (text) => ({ format: 1, value, reply: { status: 200, text } });

test('a long answer is stored once, and its reply comes back letter for letter', () => {
  const entry = entryOf(`{"choices": [{"content": ${JSON.stringify(value)}}]}`);
  expect(encodeEntry(entry).length).toBeLessThan(1.2 * value.length);
  expect(decodeEntry(encodeEntry(entry))).toEqual(entry);
});

test.each([JSON.stringify(value).replace('ï', '\\u00ef'), JSON.stringify(`${value}more`)])(
  'a reply that spells its answer differently is kept whole: %#',
  (text) => expect(JSON.parse(encodeEntry(entryOf(text)))).toEqual(entryOf(text)),
);

test('the stored form of such an entry stays readable', () => {
  const stored = '{"format":1,"value":"a\\nb","reply":{"status":200,"text":"{\\"x\\":}"},"valueAt":5}';
  expect(decodeEntry(stored).reply.text).toBe('{"x":"a\\nb"}');
});
