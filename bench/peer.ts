import { join } from 'node:path';
import type { SettingChanges } from '../src/simulator/provider/settings.ts';
import { pythonWith } from '../test/support/python.ts';
import { jobFor, prepareRun, timed, withProvider } from './harness.ts';

export const PEER = 'lm-deluge 0.0.168';
const NO_LIMIT = 10 ** 9;

/** Times the peer's whole process on the same rows. */
export async function timePeer(settings: SettingChanges, rows: number, inFlight: number): Promise<number> {
  const python = await pythonWith('lm-deluge', [['lm-deluge==0.0.168']]);
  return withProvider(settings, async (provider, folder) => {
    prepareRun(folder, jobFor(provider), rows);
    const args = [join(import.meta.dirname, 'peer.py'), provider.url, folder, String(inFlight), String(NO_LIMIT)];
    const { seconds, stdout } = await timed(python, args);
    const answered = Number(stdout.trim().split('\n').at(-1));
    if (answered !== rows) throw new Error(`${PEER} answered ${answered} of ${rows} rows.`);
    return seconds;
  });
}
