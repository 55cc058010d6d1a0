/** Begins a module that is already bundled, before the hash of its code. */
export const HASH_MARK = '// rowcall-module ';
