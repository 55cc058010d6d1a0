import { execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, openSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { pythonWith } from '../support/python.ts';
import { PROJECT } from '../support/scratch.ts';

const PACKAGES = ['pyspark==4.0.1', 'pandas==2.2.3', 'pyarrow==18.1.0', 'boto3==1.40.0'];
const JARS = ['delta-spark_2.13', 'delta-storage'];
const DELTA_VERSION = '4.0.0';

/** Installs PySpark and Delta on first use, and starts a session in `folder`. `run` returns the code's `result`. */
export async function startSpark(folder) {
  const python = await pythonWith('spark', [PACKAGES]);
  const jars = join(dirname(python), '../delta-jars');
  for (const name of JARS.filter((jar) => !existsSync(join(jars, `${jar}-${DELTA_VERSION}.jar`)))) {
    const flags = [`-Dartifact=io.delta:${name}:${DELTA_VERSION}`, `-DoutputDirectory=${jars}`];
    await promisify(execFile)('mvn', ['--quiet', '--batch-mode', 'dependency:copy', ...flags], { cwd: folder });
  }

  const logPath = join(folder, 'spark.log');
  const log = openSync(logPath, 'w');
  const child = spawn(python, [join(import.meta.dirname, 'session.py'), jars, join(PROJECT, 'dist')], {
    cwd: folder,
    env: { ...process.env, PYSPARK_PYTHON: python, SPARK_LOCAL_IP: '127.0.0.1', PYTHONDONTWRITEBYTECODE: '1' },
    stdio: ['pipe', log, log, 'pipe'],
  });
  const exited = once(child, 'exit');
  const replies = createInterface({ input: child.stdio[3] })[Symbol.asyncIterator]();
  return {
    async run(code) {
      const indent = code.match(/^ *(?=\S)/m)[0];
      child.stdin.write(`${JSON.stringify(code.replaceAll(`\n${indent}`, '\n'))}\n`);
      const { value } = await replies.next();
      const { result, error } = value ? JSON.parse(value) : { error: readFileSync(logPath, 'utf8').slice(-4000) };
      if (error) throw new Error(error);
      return result;
    },
    async stop() {
      child.stdin.end();
      await exited;
    },
  };
}
