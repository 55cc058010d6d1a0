import type { Job } from '../../job/job.ts';

/** Whether `input.include` lets a file be read. It takes the names on the way to the file from the input's folder. */
export type Includes = (names: string[]) => boolean;

/** A glob is matched against the end of a path, whatever the case. One that starts with `!` leaves files out. */
export async function includesOf(include: Job['input']['include']): Promise<Includes> {
  if (include === undefined) return () => true;
  const { default: picomatch } = await import('picomatch');
  const matcher = (globs: string[]): ((path: string) => boolean) =>
    picomatch(
      globs.map((glob) => `**/${glob.replace(/^!?(\.?\/)?/, '').replace(/\/$/, '/**')}`),
      { dot: true, nocase: true },
    );
  const globs = [include].flat();
  const wanted = globs.filter((glob) => !glob.startsWith('!'));
  const [isWanted, isUnwanted] = [matcher(wanted), matcher(globs.filter((glob) => glob.startsWith('!')))];
  return (names) => (wanted.length === 0 || isWanted(names.join('/'))) && !isUnwanted(names.join('/'));
}
