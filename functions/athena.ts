import { AlreadyExistsException, CreateTableCommand, GlueClient, UpdateTableCommand } from '@aws-sdk/client-glue';
import { messageOf } from '../src/errors.ts';
import { runFile } from '../src/output/layout.ts';
import { readManifest } from '../src/output/manifest.ts';
import type { Summary } from '../src/output/summary.ts';
import { clientSettings } from '../src/stores/aws/client.ts';
import { withRetries } from '../src/stores/aws/requests.ts';
import { updateDocument } from '../src/stores/documents.ts';
import type { Context } from '../src/worker/context.ts';
import { glueTable } from './glue-table.ts';

const client = new GlueClient(clientSettings());

const AFTER_REFUSAL =
  "The results are in the output, and the job's next run writes the table again. Under Lake Formation, grant the construct's finishRole CREATE_TABLE on the database and ALTER on the table.";

/**
 * Creates or updates the job's table, so that it has the columns that the output has now. The run's rows are written
 * by then, so a refusal is only a warning, in the log and in the run's summary.
 */
export async function updateAthenaTable(context: Context, out: string, database: string, run: string): Promise<void> {
  try {
    await writeTable(context, out, database);
  } catch (error) {
    const note = `${messageOf(error)} ${AFTER_REFUSAL}`;
    context.warn(note);
    await updateDocument<Summary, Summary | undefined>(context.objects, runFile(out, run, 'summary.json'), (summary) =>
      !summary || summary.notes.includes(note) ? summary : { ...summary, notes: [...summary.notes, note] },
    );
  }
}

async function writeTable({ job, objects, warn }: Context, out: string, DatabaseName: string): Promise<void> {
  let written: string | undefined;
  // Another run may add a column, and write its table, between this one's read and write.
  for (;;) {
    const { table: TableInput, leftOut } = glueTable(job.name, out, await readManifest(objects, out));
    if (JSON.stringify(TableInput) === written) {
      if (leftOut.length > 0) warn(`The Athena table lacks columns that Athena cannot take: ${leftOut.join(', ')}.`);
      return;
    }
    await withRetries(`write the Athena table ${DatabaseName}.${TableInput.Name}`, async () => {
      try {
        await client.send(new CreateTableCommand({ DatabaseName, TableInput }));
      } catch (error) {
        if (!(error instanceof AlreadyExistsException)) throw error;
        // Glue caps the versions that it archives, and every run would add one.
        await client.send(new UpdateTableCommand({ DatabaseName, TableInput, SkipArchive: true }));
      }
    });
    written = JSON.stringify(TableInput);
  }
}
