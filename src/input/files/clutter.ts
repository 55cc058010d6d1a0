export const HIDDEN = /^(\.|~\$|_[^=]*$)/;
const CLUTTER = /^(thumbs\.db|desktop\.ini)$|(_\$folder\$|\.md|\.ya?ml)$/i;

/** Whether a file is left out when the folder above `names` is read: `_SUCCESS`, hidden files, notes and job files. */
export function isIgnored(names: string[]): boolean {
  const file = names.at(-1) ?? '';
  return file === '' || CLUTTER.test(file) || names.some((name) => HIDDEN.test(name));
}
