import type { Plugin } from 'esbuild';
import { reportScript } from '../src/report/script.ts';

/** Bundles the report's browser script now, and leaves it in the build as a string. */
export const inlineReportScript: Plugin = {
  name: 'inline-report-script',
  setup(build) {
    build.onLoad({ filter: /src[\\/]report[\\/]script\.ts$/ }, async () => ({
      contents: `export const reportScript = async () => ${JSON.stringify(await reportScript())};`,
    }));
  },
};
