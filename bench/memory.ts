import { randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { formatCount } from '../src/format.ts';
import { type Figure, measuredRun, prepareRun } from './harness.ts';

/** Answers every chat request at once with `bytes` of random text. The simulator would spend its time counting tokens. */
async function withLargeReplies<T>(bytes: number, action: (url: string, folder: string) => Promise<T>): Promise<T> {
  const noise = Buffer.from(randomBytes(2 * bytes).toString('hex'));
  const [before, after] = JSON.stringify({
    choices: [{ message: { role: 'assistant', content: '@' }, finish_reason: 'stop' }],
    usage: { prompt_tokens: 20, completion_tokens: bytes / 4 },
  }).split('@');
  const server = createServer((request, response) => {
    const start = Math.floor(Math.random() * 3 * bytes);
    request.resume();
    response.setHeader('content-type', 'application/json').write(before);
    response.write(noise.subarray(start, start + bytes));
    response.end(after);
  }).listen(0, '127.0.0.1');
  await once(server, 'listening');
  const folder = mkdtempSync(join(tmpdir(), 'rowcall-bench-'));
  try {
    return await action(`http://127.0.0.1:${(server.address() as AddressInfo).port}/v1`, folder);
  } finally {
    server.close();
    rmSync(folder, { recursive: true, force: true });
  }
}

/** The second run rebuilds the output from the ledger, which answers faster than any server. */
async function measureReplies(rows: number, kilobytes: number): Promise<Figure> {
  const [first, again] = await withLargeReplies(kilobytes * 1000, async (baseUrl, folder) => {
    const args = prepareRun(folder, { model: 'openai/gpt-4o-mini', baseUrl, prompt: '{{message}}' }, rows);
    const first = await measuredRun(args, rows);
    rmSync(join(folder, 'out'), { recursive: true });
    return [first.megabytes, (await measuredRun(args, rows)).megabytes] as const;
  });
  return {
    workload: `${formatCount(rows)} replies of ${formatCount(kilobytes)} KB`,
    result: `peak memory ${first.toFixed(0)} MB, and ${again.toFixed(0)} MB from the ledger`,
    target: '< 400 MB',
    met: Math.max(first, again) < 400,
  };
}

export async function* largeReplies(): AsyncGenerator<Figure> {
  yield await measureReplies(4000, 60);
  yield await measureReplies(20_000, 60);
  yield await measureReplies(400, 1000);
}
