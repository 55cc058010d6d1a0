import type { ResponseHeaders } from '../../net/headers.ts';
import type { Received } from '../task.ts';

/**
 * Headers in which a server hands out credentials of its own, which no job names. A paging token is not one of them.
 */
const SECRET_HEADER =
  /cookie|authorization|authentication|secret|password|session|jwt|(api|auth|access|security|[cx]srf|refresh|subscription|\bid|^x)[-_]?(key|token)$/;

/** `scrub` takes the job's own credentials out of a value. */
export function safeHeaders(headers: ResponseHeaders, scrub: (text: string) => string): Record<string, string> {
  const safe = Object.entries(headers).filter(([name, value]) => value !== undefined && !SECRET_HEADER.test(name));
  return Object.fromEntries(safe.map(([name, value]) => [name, scrub([value].flat().join(', '))]));
}

/** Scrubs a body. Where that would break its JSON, as a PIN that is part of a number does, it scrubs only the strings. */
export function safeText(text: string, scrub: (text: string) => string): string {
  const scrubbed = scrub(text);
  if (scrubbed === text || isJson(scrubbed) || !isJson(text)) return scrubbed;
  return text.replace(/"[^"\\]*(?:\\.[^"\\]*)*"/g, (string) => scrub(string));
}

/** The cell of `<column>_reply`. A JSON body goes in as it came, so its long integers stay exact. */
export function replyJson({ status, headers, text, fault }: Received): string {
  const body = fault ? 'null' : isJson(text) ? text.trim() : JSON.stringify(text);
  return `{"status":${status},"headers":${JSON.stringify(headers ?? null)},"body":${body}}`;
}

function isJson(text: string): boolean {
  try {
    JSON.parse(text);
    return true;
  } catch {
    return false;
  }
}
