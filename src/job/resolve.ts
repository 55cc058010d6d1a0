import { readFileSync } from 'node:fs';
import { resolve } from 'node:path';
import { codeOf, InvalidInputError, messageOf } from '../errors.ts';
import { isS3 } from '../stores/uri.ts';
import { withExactIntegers } from './exact-integers.ts';
import { isStandardSchema, type Job, type JsonSchema } from './job.ts';
import { type Problem, shapeProblems } from './problems.ts';
import { ruleProblems } from './rules.ts';
import { jobSchema } from './schema.ts';
import { decodeText } from './text.ts';
import { tierIn } from './tier.ts';

/** Where a definition came from, for messages and for the paths in it. */
export interface Origin {
  name: string;
  folder: string;
  /** Names the place of a key, such as `job.yaml:3:1`. */
  locate(path: PropertyKey[]): string;
}

const inCode = (): Origin => ({ name: 'job', folder: process.cwd(), locate: () => 'job' });

/** Validates a definition and fills in its defaults. Throws one `InvalidInputError` that lists every problem. */
export function resolveJob(definition: unknown, origin: Origin = inCode()): Job {
  const refuse = (problems: Problem[]): never => {
    throw new InvalidInputError(problems.map(({ path, message }) => `${origin.locate(path)}: ${message}`).join('\n'));
  };

  const givenSchema = (definition as { schema?: unknown } | undefined)?.schema;
  const standardSchema = isStandardSchema(givenSchema) ? givenSchema : undefined;
  const plain = standardSchema ? { ...(definition as object), schema: {} } : definition;
  const parsed = jobSchema.safeParse(plain, { reportInput: true });
  if (!parsed.success) return refuse(shapeProblems(parsed.error.issues));
  const file = parsed.data;
  const problems = ruleProblems(file);
  if (problems.length > 0) return refuse(problems);

  const readSchemaFile = (path: string): JsonSchema => {
    try {
      return JSON.parse(decodeText(readFileSync(resolve(origin.folder, path))));
    } catch (error) {
      const cause = codeOf(error) === 'ENOENT' ? 'there is no such file' : messageOf(error);
      return refuse([{ path: ['schema'], message: `cannot read the JSON Schema in ${path}: ${cause}.` }]);
    }
  };

  return {
    ...file,
    name: file.name ?? origin.name,
    column: file.column ?? 'response',
    mode: file.mode ?? 'sync',
    format: file.format ?? 'parquet',
    dedupe: file.dedupe ?? file.http === undefined,
    limits: file.limits ?? {},
    retry: {
      attempts: file.retry?.attempts ?? 5,
      timeoutSeconds: file.retry?.timeoutSeconds ?? (tierIn(file.params) === 'flex' ? 900 : 600),
    },
    input: file.input ?? {},
    ...(file.http && { http: withExactIntegers(file.http) }),
    ...(file.model && file.params && { params: withExactIntegers(file.params) }),
    module: file.module && resolve(origin.folder, file.module),
    ...(file.readableFolders && {
      readableFolders: file.readableFolders.map((folder) => (isS3(folder) ? folder : resolve(origin.folder, folder))),
    }),
    schema: standardSchema ?? (typeof file.schema === 'string' ? readSchemaFile(file.schema) : file.schema),
    budget: typeof file.budget === 'number' ? { usd: file.budget } : file.budget,
  };
}
