import { fileURLToPath } from 'node:url';

let bundled: Promise<string> | undefined;

/**
 * The report's script: `draw.ts` with the parts of Chart.js that it uses.
 * This code runs only from source. A build replaces it with its result (`scripts/inline-report-script.ts`),
 * so the package and the Lambda handlers need neither esbuild nor Chart.js.
 */
export function reportScript(): Promise<string> {
  bundled ??= bundle();
  return bundled;
}

async function bundle(): Promise<string> {
  const { build } = await import('esbuild');
  const { outputFiles } = await build({
    entryPoints: [fileURLToPath(new URL('draw.ts', import.meta.url))],
    bundle: true,
    minify: true,
    target: 'es2020',
    write: false,
  });
  return outputFiles.map((file) => file.text).join('');
}
