import type { AgentOptions, ClientRequest } from 'node:http';
import type { Socket } from 'node:net';
import { connect } from 'node:tls';
import { HttpsProxyAgent } from 'https-proxy-agent';
import { getProxyForUrl } from 'proxy-from-env';

/**
 * Settings for an SDK client whose requests all go through `withRetries`. The SDK's own retries are off: they draw on
 * a budget that one burst of throttling empties, and cover neither a 409 nor a body that breaks off.
 */
export function clientSettings(sockets = 2, silenceMs = 20_000): object {
  // The SDK warns that its later releases will drop this version of Node, and that would garble the progress bar.
  process.env.AWS_SDK_JS_NODE_VERSION_SUPPORT_WARNING_DISABLED ??= 'true';
  const pool = { keepAlive: true, maxSockets: sockets };
  const proxy = process.env.https_proxy || process.env.HTTPS_PROXY;
  return {
    maxAttempts: 1,
    cacheMiddleware: true,
    requestHandler: {
      httpAgent: pool,
      httpsAgent: proxy ? new ProxyAgent(proxy, pool) : pool,
      // The SDK counts the wait for a free socket as connecting.
      connectionTimeout: 10_000,
      socketTimeout: silenceMs,
      socketAcquisitionWarningTimeout: 60_000,
    },
  };
}

type Destination = Parameters<HttpsProxyAgent<string>['connect']>[1];

/** The SDK heeds neither HTTPS_PROXY nor NO_PROXY by itself. */
class ProxyAgent extends HttpsProxyAgent<string> {
  constructor(proxy: string, pool: AgentOptions) {
    super(proxy.includes('://') ? proxy : `http://${proxy}`, pool);
  }

  override async connect(request: ClientRequest, destination: Destination): Promise<Socket> {
    const isProxied = getProxyForUrl(`https://${destination.host}:${destination.port}`) !== '';
    return isProxied ? super.connect(request, destination) : connect(destination);
  }
}
