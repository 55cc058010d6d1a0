import type { InputFile } from './model/model.ts';
import { type Input, type JobName, Project, type Start } from './project.ts';
import { DeltaTable, liveRows } from './world/delta-table.ts';

/** A project whose input is a table, and not a folder of files. */
export class TableProject extends Project {
  readonly table: DeltaTable;

  constructor(start: Start, count: (event: string) => void) {
    super({ ...start, outIsInput: false }, count);
    this.world.files.unlink(`${this.data}/a.csv`);
    this.table = new DeltaTable(this.world.files, this.data);
    this.table.insert(start.texts);
  }

  override async inputOf(job: JobName, input: Input): Promise<{ location: string; files: InputFile[] }> {
    if (job === 'follower') return super.inputOf(job, input);
    const files = this.table.live.map((file) => {
      const rows = liveRows(file);
      return {
        path: `data/${file.path}`,
        project: this.root,
        out: this.outputs[job].folder,
        fileId: undefined,
        bytes: JSON.stringify([file.path, file.deletionVector, this.table.note]),
        rowsUnder: () => rows,
        inTable: true,
      };
    });
    return { location: `${this.data}/`, files };
  }
}
