// `npm run test:spark`: real PySpark against LocalStack. It needs Java 17 and Maven, and is too slow for `npm test`.
import { defineConfig } from 'vitest/config';
import full from './vitest.config.ts';

export default defineConfig({ test: { ...full.test, include: ['test/spark/*.spark.ts'] } });
