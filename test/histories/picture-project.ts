import { type InputFile, PICTURE } from './model/model.ts';
import { type Input, type JobName, Project, type Start } from './project.ts';

const FIRST_PATH = '.pictures/first.gif';

/** A project whose rows all name one picture. Its folder is hidden, so that no job takes it for a table. */
export class PictureProject extends Project {
  /** Undefined while the base class makes the first file. */
  declare picture: { path: string; look: string } | undefined;

  constructor(start: Start, count: (event: string) => void) {
    super({ ...start, outIsInput: false, job: { ...start.job, attaches: true } }, count);
    this.paint('red');
  }

  get picturePath(): string {
    return this.picture?.path ?? FIRST_PATH;
  }

  /** The header of a GIF, and then a word that the provider reads back. */
  paint(look: string): void {
    this.picture = { path: this.picturePath, look };
    this.world.files.create(`${this.data}/${this.picturePath}`, `GIF89a\x10\0\x10\0\0\0\0${look}`);
  }

  override csvOf(texts: string[]): string {
    return `photo,${super.csvOf(texts)}`;
  }

  override linesOf(text: string): string {
    return super.linesOf(text).replace(/^r/gm, `${this.picturePath},r`);
  }

  override async inputOf(job: JobName, input: Input): Promise<{ location: string; files: InputFile[] }> {
    const { location, files } = await super.inputOf(job, input);
    if (job === 'follower') return { location, files };
    const look = this.picture?.look;
    // Moving a project or painting its picture anew gives the picture another tag, and so its tables a new version.
    const named = `${this.root} ${this.world.files.file(`${this.data}/${this.picturePath}`)?.etag}`;
    const withPicture = (file: InputFile): InputFile => ({
      ...file,
      named,
      rowsUnder: (settings) => file.rowsUnder(settings).map((row) => ({ ...row, [PICTURE]: look })),
    });
    return { location, files: files.map(withPicture) };
  }
}
