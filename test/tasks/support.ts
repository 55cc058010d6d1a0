import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { onTestFinished } from 'vitest';
import { systemClock } from '../../src/clock.ts';
import { resolveJob } from '../../src/job/resolve.ts';
import { run } from '../../src/steps/local/run.ts';
import { FileStore } from '../../src/stores/local/files.ts';
import { createTask } from '../../src/worker/create-task.ts';
import { readOutput } from '../support/duckdb.ts';
import { scratchFolder } from '../support/scratch.ts';

/** Secrets whose values reach readers only through `refresh`, as on AWS. */
export function secretsOf(values = {}) {
  let seen = { ...values };
  const secrets = {
    place: 'in the environment',
    refreshes: 0,
    get: async (name) => seen[name],
    async refresh() {
      secrets.refreshes++;
      const changed = JSON.stringify(seen) !== JSON.stringify(values);
      seen = { ...values };
      return changed;
    },
  };
  return secrets;
}

/** A job's task, with `ask(...rows)` to render rows and send them in one call. */
export async function taskFor(
  definition,
  { variables = {}, secrets = secretsOf(variables), clock = systemClock, resolve } = {},
) {
  const warnings = [];
  const task = await createTask(resolveJob(definition), {
    secrets,
    clock,
    resolve,
    objects: new FileStore(),
    warn: (message) => warnings.push(message),
  });
  onTestFinished(() => task.close());
  const controller = new AbortController();
  const render = (row) => task.bind(Object.keys(row), 'rows.csv').render(row);
  const ask = (...rows) =>
    task.call(
      rows.map((row, index) => ({ key: `key-${index}`, request: render(row).request })),
      controller.signal,
    );
  return { task, render, ask, warnings, abort: () => controller.abort() };
}

export function promptTask(baseUrl, rest = {}, environment = {}) {
  return taskFor({ model: 'openai/gpt-4o-mini', baseUrl, prompt: '{{text}}', ...rest }, environment);
}

/** Listens on loopback until the test ends, and returns the port. */
export async function listen(server, port = 0) {
  await once(server.listen(port, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    server.closeAllConnections();
    server.close();
  });
  return server.address().port;
}

/** A server that records its requests. `answer` returns `{ status, headers, body }`, or nothing if it replies itself. */
export async function serve(answer) {
  const requests = [];
  const server = createServer(async (incoming, response) => {
    const body = Buffer.concat(await incoming.toArray()).toString();
    const request = { method: incoming.method, url: incoming.url, headers: incoming.headers, body };
    requests.push(request);
    const reply = await answer(request, response);
    if (!reply) return;
    const isRaw = typeof reply.body === 'string' || Buffer.isBuffer(reply.body);
    response.writeHead(reply.status ?? 200, reply.headers).end(isRaw ? reply.body : JSON.stringify(reply.body));
  });
  return { url: `http://127.0.0.1:${await listen(server)}`, requests, server };
}

/** The address of a port that was free a moment ago. */
export async function deadUrl() {
  const { url, server } = await serve(() => undefined);
  await once(server.close(), 'close');
  return url;
}

export function completion(content, choice = {}) {
  const choices = [{ message: { role: 'assistant', content }, finish_reason: 'stop', ...choice }];
  return { body: { model: 'served-model', choices, usage: { prompt_tokens: 7, completion_tokens: 3 } } };
}

/** A scratch input, output and ledger. `go(rows)` runs the job on those rows, and `read()` returns the output. */
export function workspace(job) {
  const folder = scratchFolder();
  const [input, out, state] = ['rows.jsonl', 'out', 'state'].map((name) => join(folder, name));
  return {
    go(rows, options = {}) {
      writeFileSync(input, rows.map((row) => `${JSON.stringify(row)}\n`).join(''));
      return run({ job, input, out, state, onWarning: () => {}, ...options });
    },
    read: (columns) => readOutput(out, columns),
  };
}

export const texts = (count) => Array.from({ length: count }, (_, index) => ({ text: `Row ${index}` }));

/** Starts a server that prints its address, and stops it when the test ends. */
export async function spawnServer(command, args) {
  const child = spawn(command, args);
  onTestFinished(() => void child.kill('SIGKILL'));
  let log = '';
  child.stderr.on('data', (chunk) => {
    log += chunk;
  });
  for await (const line of createInterface(child.stdout)) if (line.startsWith('http://')) return line;
  throw new Error(`${command} ended without an address: ${log.slice(-2000)}`);
}
