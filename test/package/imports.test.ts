import { readdirSync, readFileSync } from 'node:fs';
import { isBuiltin } from 'node:module';
import { join, posix } from 'node:path';
import { fileURLToPath } from 'node:url';
import { globSync } from 'tinyglobby';
import { describe, expect, test } from 'vitest';
import manifest from '../../package.json' with { type: 'json' };
import { startCli, workbench } from '../support/runs.ts';
import { PROJECT, scratchFolder } from '../support/scratch.ts';

/** A file imports from its own layer and those below it. A folder of src/ that is not named is a topic. */
const TOPICS = /^src\//;
const LAYERS = [
  /^infra\//,
  /^(functions\/|src\/cli\/|src\/index\.ts)/,
  /^src\/(aws|sql)\//,
  /^src\/run\//,
  /^src\/batch\//,
  /^src\/worker\//,
  TOPICS,
  /^(src\/stores\/|src\/[\w-]+\.ts|package\.json)/,
];
/** Any layer may name their types. */
const INTERFACES = ['x'];

const AWS_SDK = /^@(aws-sdk|smithy|aws-crypto|aws)\//;
const CDK = /^(@?aws-cdk|cdk-|constructs)/;
const DUCKDB = /^@duckdb\//;

const read = (path) => readFileSync(join(PROJECT, path), 'utf8');
const packageOf = (specifier) => specifier.split('/', specifier.startsWith('@') ? 2 : 1).join('/');
const distinct = (names) => [...new Set(names)].sort();

/** Static, dynamic and type imports. `to` is a path from the project's root, or a package's name. */
function importsIn(patterns) {
  const IMPORT = /(?:^(?:import|export)( type)? (?:[^;'"=]*? from )?|\bimport\(\s*)['"]([^'"]+)['"]/gm;
  return globSync(patterns, { cwd: PROJECT }).flatMap((from) =>
    [...read(from).matchAll(IMPORT)].map(([, typeOnly, name]) => {
      const isFile = name.startsWith('.');
      return { from, to: isFile ? posix.join(from, '..', name) : packageOf(name), isFile, typeOnly };
    }),
  );
}

/** esbuild heads each file that it has bundled with its path. */
function packagesBundledIn(code) {
  return [...code.matchAll(/^\/\/ \S*node_modules\/(\S+)$/gm)].map(([, path]) => packageOf(path));
}

describe('the source', () => {
  const imports = importsIn('{src,functions,infra}/**/*.ts');
  const importersOf = (packages) => distinct(imports.filter(({ to }) => packages.test(to)).map(({ from }) => from));

  test('imports one way, and nothing from the tests or the tools', () => {
    const layerOf = (path) =>
      LAYERS.indexOf(LAYERS.find((layer) => layer !== TOPICS && layer.test(path)) ?? (TOPICS.test(path) && TOPICS));
    const upward = imports.filter(({ from, to, isFile }) => isFile && layerOf(to) < layerOf(from));
    expect(imports).toContainEqual(expect.objectContaining({ from: 'src/index.ts', to: 'src/run/local.ts' }));
    expect(upward.filter(({ to, typeOnly }) => !(typeOnly && INTERFACES.includes(to)))).toEqual([]);
  });

  test.each([
    [
      'the AWS SDK',
      AWS_SDK,
      /^(src\/stores|src\/aws|src\/cli\/aws|functions)\/|^src\/(providers|batch\/apis)\/bedrock/,
    ],
    ['CDK', CDK, /^infra\//],
    ['DuckDB', DUCKDB, /^src\/(sql\/|cli\/sql)/],
  ])('imports %s only where it belongs', (_, packages, allowed) => {
    expect(importersOf(packages)).not.toEqual([]);
    expect(importersOf(packages).filter((file) => !allowed.test(file))).toEqual([]);
  });
});

describe('the build', () => {
  test('imports every dependency and peer, and no other package', () => {
    const imported = importsIn('dist/*.js').filter(({ to, isFile }) => !isFile && !isBuiltin(to));
    const declared = Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies });
    expect(distinct(imported.map(({ to }) => to))).toEqual(distinct(declared));
  });

  test('takes no development package inside but the AWS SDK', () => {
    const bundled = globSync('dist/*.js', { cwd: PROJECT }).flatMap((file) => packagesBundledIn(read(file)));
    expect(bundled).toContain('@aws-sdk/client-s3');
    expect(distinct(bundled).filter((name) => name in manifest.devDependencies && !AWS_SDK.test(name))).toEqual([]);
  });
});

describe('the command', () => {
  /** V8's coverage names every script that a process has run, whether it was imported or required. */
  async function packagesLoadedBy(start, variables = {}) {
    const folder = scratchFolder();
    const { status } = await start({ env: { ...process.env, ...variables, NODE_V8_COVERAGE: folder } }).ended;
    const scripts = readdirSync(folder).flatMap((name) => JSON.parse(readFileSync(join(folder, name), 'utf8')).result);
    const files = scripts.filter(({ url }) => url.startsWith('file:')).map(({ url }) => fileURLToPath(url));
    const packagesIn = (file) =>
      file.includes('/node_modules/')
        ? packageOf(file.split('/node_modules/').at(-1))
        : packagesBundledIn(readFileSync(file, 'utf8'));
    return { status, packages: distinct(files.flatMap(packagesIn)) };
  }

  test('loads no AWS SDK, CDK or DuckDB for a local run', async () => {
    const { start, expectWhole } = await workbench(3);
    const { status, packages } = await packagesLoadedBy((options) => start({}, [], options));
    expect(status).toBe(0);
    await expectWhole();
    expect(packages).toContain('undici');
    expect(packages.filter((name) => [AWS_SDK, CDK, DUCKDB].some((heavy) => heavy.test(name)))).toEqual([]);
  });

  test('loads the AWS SDK once it meets s3://', async () => {
    const { simulator } = await workbench(0);
    const show = (options) => startCli(['show', 's3://bucket/out'], options);
    const { packages } = await packagesLoadedBy(show, {
      AWS_ENDPOINT_URL: simulator.url,
      AWS_ENDPOINT_URL_S3: simulator.url,
    });
    expect(packages).toContain('@aws-sdk/client-s3');
  });

  test('loads nothing but commander for --help', async () => {
    expect(await packagesLoadedBy((options) => startCli(['--help'], options))).toEqual({
      status: 0,
      packages: ['commander'],
    });
  });
});
