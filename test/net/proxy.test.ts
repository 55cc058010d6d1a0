import { execFile, execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:https';
import { connect } from 'node:net';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, onTestFinished, test, vi } from 'vitest';
import { PROJECT, scratchFolder } from '../support/scratch.ts';
import { completion, listen, promptTask, serve } from '../tasks/support.ts';

const PROXY_VARIABLES = ['HTTP_PROXY', 'HTTPS_PROXY', 'NO_PROXY'].flatMap((name) => [name, name.toLowerCase()]);

function setProxy(variables) {
  onTestFinished(() => vi.unstubAllEnvs());
  for (const name of PROXY_VARIABLES) vi.stubEnv(name, variables[name]);
}

/** A model behind TLS with a certificate of its own, and a proxy that tunnels to it. */
async function privateEndpoint() {
  const folder = scratchFolder();
  const [key, cert] = [join(folder, 'key.pem'), join(folder, 'cert.pem')];
  const options = 'req -x509 -newkey rsa:2048 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1'.split(' ');
  execFileSync('openssl', [...options, '-keyout', key, '-out', cert], { stdio: 'ignore' });
  const tls = { key: readFileSync(key), cert: readFileSync(cert) };
  const port = await listen(createServer(tls, (_, response) => response.end(JSON.stringify(completion('Hi').body))));

  const proxy = await serve(() => ({ status: 405 }));
  const tunnels = [];
  proxy.server.on('connect', (request, client) => {
    tunnels.push(request.url);
    const upstream = connect(port, '127.0.0.1', () => client.write('HTTP/1.1 200 OK\r\n\r\n'));
    client.pipe(upstream).pipe(client);
    for (const socket of [client, upstream]) socket.on('error', () => {});
  });
  return { url: `https://127.0.0.1:${port}`, cert, proxyUrl: proxy.url, tunnels };
}

test('HTTPS_PROXY, NO_PROXY and NODE_EXTRA_CA_CERTS are honoured', async () => {
  const { url, cert, proxyUrl, tunnels } = await privateEndpoint();
  // Node reads extra certificates only when it starts.
  const runWith = async (variables) => {
    setProxy(variables);
    const cwd = scratchFolder();
    writeFileSync(join(cwd, 'rows.csv'), 'text\nHello\n');
    const flags = `rows.csv --out out --state state --json --model vllm/a --prompt {{text}} --base-url ${url}`.split(
      ' ',
    );
    const env = { ...process.env, NODE_EXTRA_CA_CERTS: cert };
    const { stdout } = await promisify(execFile)(process.execPath, [join(PROJECT, 'dist/cli.js'), 'run', ...flags], {
      cwd,
      env,
    });
    return JSON.parse(stdout);
  };

  expect(await runWith({ HTTPS_PROXY: proxyUrl, NO_PROXY: 'example.com,127.0.0.1' })).toMatchObject({ ok: 1 });
  expect(tunnels).toEqual([]);
  expect(await runWith({ HTTPS_PROXY: proxyUrl })).toMatchObject({ ok: 1 });
  expect(tunnels).toEqual([new URL(url).host]);
});

test('an unknown certificate pauses the run and names the remedy', async () => {
  setProxy({});
  const { ask } = await promptTask((await privateEndpoint()).url);
  expect(await ask({ text: 'Hello' })).toMatchObject({
    reason: 'bad_endpoint',
    message: expect.stringContaining('NODE_EXTRA_CA_CERTS'),
  });
});

test('plain HTTP goes to http_proxy, which may lack its scheme', async () => {
  const direct = await serve(() => completion('direct'));
  const proxy = await serve(() => completion('proxied'));
  setProxy({ http_proxy: new URL(proxy.url).host });
  expect((await (await promptTask(direct.url)).ask({ text: 'Hello' })).values).toEqual(['proxied']);
  expect(proxy.requests[0].url).toBe(`${direct.url}/chat/completions`);
});
