import { existsSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { onTestFinished, type TestContext } from 'vitest';

export const PROJECT = resolve(import.meta.dirname, '../..');

/** A folder that is removed when the test ends. */
export function scratchFolder() {
  const folder = mkdtempSync(join(tmpdir(), 'rowcall-test-'));
  onTestFinished(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** The path of a third party's test data, which is kept beside the project. Skips the test where it is absent. */
export function outsideData(context: TestContext, name: string) {
  const path = resolve(PROJECT, '../shared/data', name);
  if (!existsSync(path)) context.skip(`the third-party test data ${name} is not beside the project`);
  return path;
}
