import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { run } from '../../src/index.ts';
import { completion, serve } from '../tasks/support.ts';
import { readOutput } from './duckdb.ts';
import { scratchFolder } from './scratch.ts';

/** Sets variables until the test ends. */
export function setVariables(values) {
  for (const [name, value] of Object.entries(values)) vi.stubEnv(name, value);
  onTestFinished(() => void vi.unstubAllEnvs());
}

/**
 * A folder, and a server that answers a prompt with the prompt and any other request with its body, so that an answer
 * shows what it was made from. `project.refuse(text)` may return another reply.
 */
export async function echoProject() {
  const folder = scratchFolder();
  const { url, requests } = await serve(({ url: path, body }) => {
    if (!path.endsWith('/chat/completions')) return project.refuse(body) ?? { body };
    const { messages, response_format } = JSON.parse(body);
    const prompt = messages.at(-1).content;
    const fields = Object.keys(response_format?.json_schema.schema.properties ?? {});
    const filled = JSON.stringify(Object.fromEntries(fields.map((name) => [name, `${fields.join('<')}: ${prompt}`])));
    return project.refuse(prompt) ?? completion(fields.length > 0 ? filled : prompt);
  });
  const project = {
    url,
    requests,
    warnings: [],
    refuse: () => undefined,
    path: (name) => join(folder, name),
    model: (keys = {}) => ({ model: 'openai/gpt-4o-mini', baseUrl: url, prompt: '{{text}}', ...keys }),
    write(name, content) {
      mkdirSync(dirname(project.path(name)), { recursive: true });
      writeFileSync(project.path(name), Array.isArray(content) ? `text\n${content.join('\n')}\n` : content);
    },
    run: (job, { input = 'in.csv', out = 'out', ...options } = {}) =>
      run({
        job,
        input: [input].flat().map(project.path),
        out: project.path(out),
        state: project.path('state'),
        onWarning: (message) => project.warnings.push(message),
        ...options,
      }),
    read: (columns, out = 'out') => readOutput(project.path(out), columns),
    answers: async (out = 'out') => (await project.read('response', out)).map(({ response }) => response),
  };
  return project;
}

export const NO_CREDIT = {
  status: 429,
  body: { error: { code: 'insufficient_quota', message: 'You exceeded your current quota' } },
};
export const CUT_OFF = completion('half a', { finish_reason: 'length' });
