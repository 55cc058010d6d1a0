import type { Variables } from './settings.ts';

/** One of the variables that the construct gave this function. */
export function variable(name: keyof Variables): string {
  const value = process.env[name];
  if (!value) throw new Error(`${name} is not set. The Rowcall construct sets it.`);
  return value;
}
