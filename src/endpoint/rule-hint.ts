import type { RowError } from '../table/row-result.ts';

/** The rule that would settle replies like this error's, as it goes in a job file. Undefined if its status does not tell. */
export function ruleFor({ http_status: status }: RowError, as?: 'empty'): string | undefined {
  if (status === null || status < 400) return undefined;
  const isMissing = status === 404 || status === 410;
  return `rules: [{ when: status == ${status}, as: ${as ?? (isMissing ? 'empty' : 'error')} }]`;
}
