import { defineConfig } from 'vitest/config';

export default defineConfig({
  test: {
    include: ['test/**/*.test.ts'],
    globalSetup: ['test/support/localstack-setup.ts'],
    // Only there to end a hang, so a slow machine must not reach them.
    testTimeout: 300_000,
    hookTimeout: 300_000,
    tags: [{ name: 'slow', description: 'Left out of npm run test:quick' }],
    maxWorkers: 3,
    maxConcurrency: 8,
    env: {
      AWS_ACCESS_KEY_ID: 'test',
      AWS_SECRET_ACCESS_KEY: 'test',
      AWS_REGION: 'us-east-1',
      // A client that a test forgets to point at an emulator must still stay on this machine.
      AWS_ENDPOINT_URL: 'http://127.0.0.1:4566',
      AWS_EC2_METADATA_DISABLED: 'true',
      CDK_DISABLE_CLI_TELEMETRY: 'true',
      CDK_DISABLE_VERSION_CHECK: 'true',
      DO_NOT_TRACK: '1',
    },
  },
});
