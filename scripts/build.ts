import { copyFile, rm } from 'node:fs/promises';
import manifest from '../package.json' with { type: 'json' };
import { bundle } from './bundle.ts';
import { writeDeclarations } from './declarations.ts';
import { writeLicences } from './licences.ts';

const HANDLERS = [
  'start',
  'gather',
  'split',
  'batch',
  'work',
  'finish',
  'redshift',
  'snowflake',
  'snowflake-work',
  'spark',
];

await rm('dist', { recursive: true, force: true });

const [inPackage, inHandlers] = await Promise.all([
  bundle({
    entryPoints: { cli: 'src/cli/main.ts', index: 'src/index.ts', cdk: 'infra/index.ts' },
    outdir: 'dist',
    // The AWS SDK is not in this list, so it is bundled. It drops Node versions in minor releases, and its packages
    // require the newest of each other, so no range in package.json could keep an install working on Node 20.
    external: Object.keys({ ...manifest.dependencies, ...manifest.peerDependencies }),
  }),
  // The handlers are bundled with all their packages, so that deploying needs neither a bundler nor Docker.
  bundle({
    entryPoints: HANDLERS.map((name) => `functions/${name}.ts`),
    outdir: 'dist/handlers',
    outExtension: { '.js': '.mjs' },
    // A job's module is bundled at synthesis, so the code that loads esbuild never runs on Lambda.
    external: ['esbuild'],
  }),
  writeDeclarations(['src/index.ts', 'infra/index.ts'], 'dist/types'),
]);

await copyFile('spark/rowcall_spark.py', 'dist/rowcall_spark.py');

// The report's script has a bundle of its own.
const inReport = ['node_modules/chart.js/', 'node_modules/@kurkle/color/'];
await writeLicences([...inPackage, ...inHandlers, ...inReport], 'dist/THIRD-PARTY-LICENSES.txt');
