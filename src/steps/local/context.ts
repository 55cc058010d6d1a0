import envPaths from 'env-paths';
import { systemClock } from '../../clock.ts';
import type { Job } from '../../job/job.ts';
import { RoutedStore } from '../../stores/local/routed.ts';
import { SmallWorkFiles } from '../../stores/local/small-work-files.ts';
import { Sqlite } from '../../stores/local/sqlite.ts';
import { SqliteLedger } from '../../stores/local/sqlite-ledger.ts';
import { SqliteQuotaStore } from '../../stores/local/sqlite-quota-store.ts';
import type { Secrets } from '../../stores/secrets.ts';
import type { Context } from '../../worker/context.ts';

export interface LocalOptions {
  /** The folder that holds the ledger. Default: the user's cache folder, so that runs share their answers. */
  state?: string;
  /** Aborting it drains the calls in flight and ends the run, resumably. */
  signal?: AbortSignal;
  /** Default: a line on stderr. */
  onWarning?: (message: string) => void;
}

const environment: Secrets = {
  get: async (name) => process.env[name],
  refresh: async () => false,
  place: 'in the environment',
};

function defaultStateFolder(): string {
  return envPaths('rowcall', { suffix: '' }).cache;
}

/** Runs `action` on this machine's stores. `versionsFolder` is where a run keeps its sources' work files. */
export async function withLocalContext<T>(
  job: Job,
  options: LocalOptions & { versionsFolder?: string },
  action: (context: Context) => Promise<T>,
): Promise<T> {
  const sqlite = new Sqlite(options.state ?? defaultStateFolder());
  try {
    return await action({
      job,
      objects: options.versionsFolder ? new SmallWorkFiles(sqlite, options.versionsFolder) : new RoutedStore(),
      ledger: new SqliteLedger(sqlite),
      quota: new SqliteQuotaStore(sqlite),
      secrets: environment,
      clock: systemClock,
      random: Math.random,
      readableFolders: job.readableFolders,
      signal: options.signal,
      warn: options.onWarning ?? ((message) => console.warn(`rowcall: ${message}`)),
    });
  } finally {
    sqlite.close();
  }
}
