// `npm run test:quick`: the tests that need only Node, as many as fit in 90 seconds on two cores.
// It leaves out the files below, tests tagged `slow`, and tests that call `needs()` of test/support/quick.ts.
import { defineConfig, mergeConfig } from 'vitest/config';
import full from './vitest.config.ts';

const NEED_MORE_THAN_NODE = [
  // LocalStack
  'test/localstack/**',
  'test/aws-faults/**',
  'test/aws/{commands,upload}.test.ts',
  'test/stores/{object-store,s3,secrets}.test.ts',
  // Python
  'test/delta/**',
  'test/parquet/{corpus,splitting,types}.test.ts',
  'test/tasks/model/llama-cpp.test.ts',
  // Chromium
  'test/report/report.test.ts',
  // openssl
  'test/net/proxy.test.ts',
  // The npm registry
  'test/package/install.test.ts',
];

const SLOW = [
  'test/batch/{providers,recovery}.test.ts',
  'test/cli/quality-commands.test.ts',
  'test/infra/stack.test.ts',
  'test/input/chunks.test.ts',
  'test/quota/concurrency.test.ts',
  'test/sql/command.test.ts',
  'test/steps/{main-job,recovery}.test.ts',
  'test/stores/dynamodb.test.ts',
  'test/tasks/end-to-end.test.ts',
];

export default mergeConfig(
  full,
  defineConfig({
    test: {
      exclude: [...NEED_MORE_THAN_NODE, ...SLOW],
      provide: { quick: true },
      env: { HISTORIES: '300' },
    },
  }),
);
