import { readlinkSync } from 'node:fs';
import { hostname } from 'node:os';
import { codeOf } from '../../errors.ts';

/** Part of the machine's identity, since containers can share a host name and a folder but not their process ids. */
function pidNamespace(): string {
  try {
    return readlinkSync('/proc/self/ns/pid');
  } catch {
    return '';
  }
}

const MACHINE = `${hostname()}${pidNamespace()}`;

export const THIS_PROCESS = `${process.pid}@${MACHINE}`;

/** True only when it is certain: nothing is known of a process on another machine. */
export function hasEnded(processId: string): boolean {
  const pid = Number.parseInt(processId, 10);
  if (processId !== `${pid}@${MACHINE}`) return false;
  try {
    process.kill(pid, 0);
    return false;
  } catch (error) {
    return codeOf(error) === 'ESRCH';
  }
}
