import { cpSync, existsSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Stage } from 'aws-cdk-lib';
import { Code } from 'aws-cdk-lib/aws-lambda';
import type { Construct } from 'constructs';
import { SETTINGS_FILE, type Settings } from '../functions/shared/settings.ts';
import { EnvironmentError, InvalidInputError, messageOf } from '../src/errors.ts';
import { bundleModule } from '../src/tasks/module/module-bundle.ts';

/** The built handlers. This path is right both from infra/ in a checkout and from dist/ in the package. */
const HANDLERS = join(import.meta.dirname, '../dist/handlers');

/** The one asset of all the functions: the prebuilt handlers, the settings, and the jobs' modules. */
export function functionCode(scope: Construct, settings: Settings, externalModules: string[]): Code {
  if (!existsSync(HANDLERS)) throw new EnvironmentError(`${HANDLERS} is missing. Run "npm run build".`);
  const folder = join(Stage.of(scope)?.outdir ?? 'cdk.out', `rowcall-${scope.node.addr}`);
  rmSync(folder, { recursive: true, force: true });
  cpSync(HANDLERS, folder, { recursive: true });

  const jobs = settings.jobs.map(({ job, ...rest }) => ({
    ...rest,
    job: job.module ? { ...job, module: writeModule(job.name, job.module, folder, externalModules) } : job,
  }));
  writeFileSync(join(folder, SETTINGS_FILE), JSON.stringify({ ...settings, jobs }));
  return Code.fromAsset(folder);
}

/** Returns the bundle's path within the folder. */
function writeModule(name: string, source: string, folder: string, external: string[]): string {
  let bundle: string;
  try {
    bundle = bundleModule(source, external);
  } catch (error) {
    const remedy = 'Put a native package in one of the "layers", and name it in "externalModules".';
    throw new InvalidInputError(`${name}: ${messageOf(error)}\n${remedy}`);
  }
  const path = `module.${name}.mjs`;
  writeFileSync(join(folder, path), bundle);
  return path;
}
