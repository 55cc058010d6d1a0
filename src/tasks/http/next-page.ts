import { header, type ResponseHeaders } from '../../net/headers.ts';

export const NEXT_PAGE_WARNING =
  'Some replies have a next page, which an http job does not fetch: their rows hold only the first. Ask for larger pages, or fetch them all in a module (see docs/replies.md).';

const POINTS_ON = /^(@odata\.)?next_?(page)?_?(token|cursor|link|url|uri|offset|records_?url)?$/i;
const SAYS_MORE = /^has_?(more|next)_?(pages?|results)?$/i;
/** Where APIs keep their paging fields, if not at the top. A `next` anywhere else is likely to be data. */
const HOLDS_PAGING = /^_?(links|meta|paging|pagination|page_?info|response_metadata|info)$/i;

/** Whether a success says, in one of the usual ways, that it is not the last page. */
export function hasNextPage(headers: ResponseHeaders, text: string): boolean {
  if (/rel="?next\b/i.test(String(headers.link ?? '')) || header(headers, 'x-next-page')) return true;
  if (!/"(@odata\.)?(next|has_?(more|next))/i.test(text)) return false;
  try {
    return pointsOn(JSON.parse(text), 0);
  } catch {
    return false;
  }
}

function pointsOn(value: unknown, depth: number): boolean {
  if (typeof value !== 'object' || value === null || Array.isArray(value) || depth > 2) return false;
  return Object.entries(value).some(([name, member]) => {
    if (SAYS_MORE.test(name)) return member === true;
    if (HOLDS_PAGING.test(name)) return pointsOn(member, depth + 1);
    // At the top, a bare `next` counts only as a link.
    if (depth === 0 && name.toLowerCase() === 'next')
      return typeof member === 'string' && /^(https?:|[/?])/.test(member);
    return POINTS_ON.test(name) && Boolean(member);
  });
}
