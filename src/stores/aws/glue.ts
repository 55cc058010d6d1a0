import { GetTableCommand, GlueClient, type Table } from '@aws-sdk/client-glue';
import { InvalidInputError } from '../../errors.ts';
import { clientSettings } from './client.ts';
import { withRetries } from './requests.ts';

/** Asks the Glue Data Catalog where the current metadata file of the Iceberg table `glue://<database>/<table>` is. */
export async function metadataLocation(input: string): Promise<string> {
  const [, DatabaseName, Name] = /^glue:\/\/([^/]+)\/([^/]+)\/?$/.exec(input) ?? [];
  if (!Name) throw new InvalidInputError(`${input}: name a table in Glue as glue://<database>/<table>.`);
  const client = new GlueClient(clientSettings());
  const table = await withRetries(`look up ${input}`, async (): Promise<Table | undefined> => {
    try {
      return (await client.send(new GetTableCommand({ DatabaseName, Name }))).Table;
    } catch (error) {
      if ((error as Error).name === 'EntityNotFoundException') return undefined;
      throw error;
    }
  }).finally(() => client.destroy());
  if (!table) throw new InvalidInputError(`${input}: Glue has no such table. Check its name, and AWS_REGION.`);

  const { table_type: type, metadata_location: location } = table.Parameters ?? {};
  if (type?.toLowerCase() !== 'iceberg' || !location) {
    const folder = table.StorageDescriptor?.Location;
    throw new InvalidInputError(`${input} is not an Iceberg table. Give its folder${folder ? `, ${folder}` : ''}.`);
  }
  return location;
}
