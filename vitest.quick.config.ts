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
  'test/batch/{earlier,providers,recovery,results,rows,upgrade}.test.ts',
  'test/budget/{bill.property,cost,fleet}.test.ts',
  'test/cli/{quality-commands,usage}.test.ts',
  'test/{distill,estimate,fuzz,infra,virtual-aws}/**',
  'test/endpoint/{blame,retries}.test.ts',
  'test/input/{chunks,split}.test.ts',
  'test/lake/{following,other-writers,spark}.test.ts',
  'test/media/{attach,aws,folders}.test.ts',
  'test/package/{format-1,upgrade}.test.ts',
  'test/providers/**',
  'test/quota/{concurrency,fleet,limiter}.test.ts',
  'test/sql/{command,plan}.test.ts',
  'test/steps/{blame,main-job,pauses,recovery,running-again,small-files}.test.ts',
  'test/stores/dynamodb.test.ts',
  'test/tasks/end-to-end.test.ts',
  'test/tasks/model/replay.test.ts',
];

export default mergeConfig(
  full,
  defineConfig({
    test: {
      exclude: [...NEED_MORE_THAN_NODE, ...SLOW],
      // Loading the source anew for each file would take a third of the time.
      isolate: false,
      provide: { quick: true },
    },
  }),
);
