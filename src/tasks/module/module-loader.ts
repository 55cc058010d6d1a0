import { randomUUID } from 'node:crypto';
import { readFile, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { HASH_MARK } from './hash-mark.ts';

export interface ModuleCode {
  hash: string;
  /** Runs the module's top level, and returns its exports. */
  load(): Promise<Record<string, unknown>>;
}

/** Reads a job's module without running it. One that was bundled for deployment needs no bundler here. */
export async function readModule(path: string): Promise<ModuleCode> {
  const text = await readFile(path, 'utf8').catch(() => '');
  if (text.startsWith(HASH_MARK)) return { hash: hashIn(text), load: () => importFile(path) };

  const bundle = (await import('./module-bundle.ts')).bundleModule(path, 'all');
  return {
    hash: hashIn(bundle),
    async load() {
      // Beside the module, the bundle finds the same packages, and `import.meta` names the same folder.
      const copy = join(dirname(path), `.rowcall-${randomUUID()}.mjs`);
      try {
        await writeFile(copy, bundle);
      } catch {
        // In a folder that is read-only, Node can still run plain JavaScript as it is.
        return importFile(path);
      }
      return importFile(copy).finally(() => rm(copy, { force: true }));
    },
  };
}

function hashIn(bundle: string): string {
  return bundle.slice(HASH_MARK.length, bundle.indexOf('\n'));
}

function importFile(path: string): Promise<Record<string, unknown>> {
  return import(pathToFileURL(path).href);
}
