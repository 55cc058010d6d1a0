import type { MemoryFiles } from './memory-files.ts';

// The histories are bundled with this file in place of the glob library, which would look at the real disk.

let disk: MemoryFiles;

export function globOn(files: MemoryFiles): void {
  disk = files;
}

/** Knows only patterns of the form `folder/*.extension`. */
export async function glob(pattern: string): Promise<string[]> {
  const [folder = '', ending = ''] = pattern.split('/*');
  return disk.paths(folder).filter((path) => path.endsWith(ending) && !path.includes('/', folder.length + 1));
}
