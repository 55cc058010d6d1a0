import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { pythonWith } from './python.ts';
import { needs } from './quick.ts';

/** Runs Python with pyarrow and deltalake, the independent readers and writers. Returns what it prints, as JSON. */
export async function runPython(script, ...args) {
  needs('Python');
  const python = await pythonWith('lake', [['pyarrow==26.0.1', 'deltalake==1.7.0', 'tzdata==2025.2']]);
  const { stdout } = await promisify(execFile)(python, ['-c', script, ...args], { maxBuffer: 2 ** 28 });
  return JSON.parse(stdout || 'null');
}
