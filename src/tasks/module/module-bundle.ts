import { createHash } from 'node:crypto';
import { existsSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { dirname, join, resolve } from 'node:path';
import { type BuildFailure, type BuildOptions, buildSync } from 'esbuild';
import { InvalidInputError, messageOf } from '../../errors.ts';
import { HASH_MARK } from './hash-mark.ts';

/** A CommonJS file in the bundle may still require packages. */
const REQUIRE =
  "import { createRequire as rowcallRequire } from 'node:module';\nconst require = rowcallRequire(import.meta.url);";

/**
 * A job's module and the files that it imports, as one ES module whose first line states the hash of that code.
 * `external` names the packages to leave out, which does not change the hash.
 * It is synchronous so that a CDK construct can call it.
 */
export function bundleModule(path: string, external: string[] | 'all'): string {
  if (!existsSync(path)) throw new InvalidInputError(`module: there is no file ${path}.`);
  const own = build(path, { packages: 'external' });
  const { code } = external === 'all' ? own : build(path, { external });

  const folder = dirname(path);
  const hash = createHash('sha256');
  for (const file of own.files)
    hash.update(readFileSync(resolve(folder, file), 'utf8').replaceAll('\r\n', '\n')).update('\0');
  for (const name of own.packages) hash.update(`${name}@${installedVersion(name, folder)}\0`);
  return `${HASH_MARK}${hash.digest('hex')}\n${REQUIRE}\n${code}`;
}

function build(path: string, options: BuildOptions): { code: string; files: string[]; packages: string[] } {
  try {
    const { outputFiles, metafile } = buildSync({
      ...options,
      entryPoints: [path],
      absWorkingDir: dirname(path),
      bundle: true,
      write: false,
      metafile: true,
      format: 'esm',
      platform: 'node',
      target: 'node20.19',
      define: { __dirname: 'import.meta.dirname', __filename: 'import.meta.filename' },
      logLevel: 'silent',
    });
    const imports = Object.values(metafile.inputs).flatMap((input) => input.imports);
    const packages = imports
      .filter(({ external, path }) => external && !isBuiltin(path) && /^[@\w]/.test(path))
      .map(({ path }) => path.split('/', path.startsWith('@') ? 2 : 1).join('/'));
    const files = Object.keys(metafile.inputs).filter((file) => existsSync(resolve(dirname(path), file)));
    return { code: outputFiles[0]?.text ?? '', files: files.sort(), packages: [...new Set(packages)].sort() };
  } catch (error) {
    const [first] = (error as Partial<BuildFailure>).errors ?? [];
    const place = first?.location ? `${resolve(dirname(path), first.location.file)}:${first.location.line}` : path;
    throw new InvalidInputError(`${place}: the module cannot be built: ${first?.text ?? messageOf(error)}.`);
  }
}

function installedVersion(name: string, folder: string): string | undefined {
  const manifest = join(folder, 'node_modules', name, 'package.json');
  if (existsSync(manifest)) return JSON.parse(readFileSync(manifest, 'utf8')).version;
  return dirname(folder) === folder ? undefined : installedVersion(name, dirname(folder));
}
