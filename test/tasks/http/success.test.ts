import { brotliCompressSync, deflateRawSync, deflateSync, gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { serve, taskFor, texts, workspace } from '../support.ts';

const TEXT = 'Lyon é';
const encoded = (encoding, body) => ({ headers: { 'content-encoding': encoding }, body });
const typed = (type, body) => ({ headers: { 'content-type': type }, body });
const part = (range) => ({ status: 206, headers: { 'content-range': range }, body: TEXT });
const schema = { type: 'object', properties: { city: { type: 'string' } } };

async function replyTo(answer, { http, ...rest } = {}) {
  const { url } = await serve(answer);
  return (await taskFor({ http: { url: `${url}/{{id}}`, ...http }, ...rest })).ask({ id: '1' });
}

test.each([
  [TEXT, encoded('deflate', deflateSync(TEXT))],
  [TEXT, encoded('deflate', deflateRawSync(TEXT))],
  [TEXT, encoded('GZIP, br', brotliCompressSync(gzipSync(TEXT)))],
  [TEXT, typed('text/plain', Buffer.from(`\ufeff${TEXT}`, 'utf16le'))],
  [TEXT, typed('text/plain; charset=iso-8859-1', Buffer.from(TEXT, 'latin1'))],
  ['oversized_reply', encoded('deflate', deflateSync(Buffer.alloc(9 * 2 ** 20, 'a')))],
  ['dropped', encoded('gzip', gzipSync(TEXT).subarray(0, 14))],
  ['not_text', encoded('gzip', TEXT)],
  ['not_text', { body: gzipSync(TEXT) }],
  ['not_text', { body: Buffer.from(TEXT, 'latin1') }],
  ['not_text', typed('text/plain; charset=unheard-of', TEXT)],
  ['not_text', typed('application/pdf', '%PDF-1.7')],
  ['truncated', part('bytes 0-6/100')],
  [TEXT, part('bytes 0-6/7')],
  [TEXT, part('bytes 0-6/100'), { http: { headers: { Range: 'bytes=0-6' } } }],
  ['<html>Hello', typed('text/html', '<html>Hello')],
  ['not_json', typed('text/html', '<html>Sign in'), { http: { headers: { Accept: 'application/json' } } }],
  ['not_json', typed('application/json', '{"city": "Ly')],
  ['not_json', typed('application/x-ndjson', '{"a":1}\n{"a":')],
  ['{"a":1}\n{"a":2}', typed('application/x-ndjson', '{"a":1}\n{"a":2}')],
  ['error', { status: 202, body: {} }, { schema }],
  ['queued', { status: 202, body: 'queued' }, { http: { method: 'POST' } }],
  ['queued', { status: 202, body: 'queued' }, { rules: [{ when: 'status == 202', as: 'ok' }] }],
  ['{"a":NaN}\n{"a":2}', typed('application/json', '{"a":NaN}\n{"a":2}')],
  ['invalid_answer', { body: { errors: ['No such city'] } }, { schema }],
  ['invalid_answer', { body: '{"city":"Lyon","city":"Nice"}' }, { schema }],
  [{ city: 'Lyon' }, { body: '{"city":"Lyon","unused":1,"unused":2}' }, { schema }],
])('%j: reply %#', async (verdict, response, job = {}) => {
  const reply = await replyTo(() => response, job);
  expect(reply.values?.[0] ?? reply.error?.kind ?? reply.cause).toEqual(verdict);
});

test.each([401, 404, 429, 503, 'nothing'])(
  'a POST that was accepted with a redirect counts as billed when the target answers %s',
  async (status) => {
    const answer = ({ method }, response) => {
      if (method === 'POST') return { status: 303, headers: { location: '/result' }, body: '' };
      return status === 'nothing' ? void response.destroy() : { status, body: '' };
    };
    expect(await replyTo(answer, { http: { method: 'POST' } })).toMatchObject({ outcome: 'failed', billed: true });
  },
);

test('a web page for every row pauses a job that wants JSON, and a resume gets the answers', async () => {
  let reply: object = typed('text/html', '<html>Down for maintenance');
  const { url } = await serve(() => reply);
  const job = workspace({ http: { url: `${url}/{{text}}` }, schema });
  expect(await job.go(texts(3))).toMatchObject({ status: 'paused', error: 0 });
  reply = { body: { city: 'Lyon' } };
  expect(await job.go(texts(3))).toMatchObject({ status: 'finished', ok: 3 });
});

test('a 202 that a rule has made ok is not fetched again', async () => {
  const { url, requests } = await serve(() => ({ status: 202, body: 'queued' }));
  const job = workspace({ http: { url: `${url}/{{text}}` }, rules: [{ when: 'status == 202', as: 'ok' }] });
  await job.go(texts(1));
  expect(await job.go(texts(2))).toMatchObject({ ok: 2 });
  expect(requests).toHaveLength(2);
});
