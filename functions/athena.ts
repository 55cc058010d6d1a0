import { AlreadyExistsException, CreateTableCommand, GlueClient, UpdateTableCommand } from '@aws-sdk/client-glue';
import { readManifest } from '../src/output/manifest.ts';
import { clientSettings } from '../src/stores/aws/client.ts';
import { withRetries } from '../src/stores/aws/requests.ts';
import type { Context } from '../src/worker/context.ts';
import { glueTable } from './glue-table.ts';

const client = new GlueClient(clientSettings());

/** Creates or updates the job's table, so that it has the columns that the output has now. */
export async function updateAthenaTable(context: Context, out: string, DatabaseName: string): Promise<void> {
  const { job, objects, warn } = context;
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
