import { readFileSync } from 'node:fs';

/** Where the limit cannot be read. Node raises its own to at least this on macOS, and Windows has none. */
const ASSUMED_DESCRIPTORS = 10_240;

/** The sockets that calls may use in this process: 800 of Lambda's 1,024 descriptors. The rest are for the stores. */
export function socketAllowance(): number {
  let descriptors = ASSUMED_DESCRIPTORS;
  try {
    descriptors = Number(/Max open files\s+(\d+)/.exec(readFileSync('/proc/self/limits', 'utf8'))?.[1] ?? descriptors);
  } catch {
    // Not Linux.
  }
  return descriptors - Math.min(224, Math.ceil(descriptors / 2));
}
