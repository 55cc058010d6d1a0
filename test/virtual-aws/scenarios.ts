// The process that plays one scenario. `openVirtualAws` bundles and starts it.
import * as incidents from './incidents.ts';
import { follower, prefix, uploads } from './workloads.ts';

const scenarios = { ...incidents, prefix, uploads, follower };
export type Scenarios = typeof scenarios;

process.on('disconnect', () => process.exit());
process.on('message', async ([name, args]: [keyof Scenarios, unknown[]]) => {
  process.send?.(await (scenarios[name] as (...args: unknown[]) => Promise<object>)(...args));
});
