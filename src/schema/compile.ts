import { Ajv, type ErrorObject, type ValidateFunction } from 'ajv';
import { Ajv2020 } from 'ajv/dist/2020.js';
import formats from 'ajv-formats';
import { InvalidInputError, messageOf } from '../errors.ts';
import { isStandardSchema, type JsonSchema, type StandardSchema } from '../job/job.ts';
import type { ValueType } from '../table/value-type.ts';
import { lossesIn } from './exact-json.ts';
import { jsonSchemaOf } from './json-schema.ts';
import { isNestedTooDeeply, MAX_NESTING } from './nesting.ts';
import { type Branch, normalize } from './normalize.ts';
import { compilePattern } from './pattern.ts';
import { MisfitError, shapeOf, storesKey, toStored } from './shape.ts';
import { type Author, tidy } from './tidy.ts';

export type CheckedValue = { value: unknown } | { problem: string };

/** A job's schema, ready to check values. */
export interface ResultSchema {
  json: JsonSchema;
  branches: Branch[];
  resultType: ValueType;
  /** Validates against the full schema, and returns the value to store. */
  check(value: unknown, author: Author, source?: Source): Promise<CheckedValue>;
}

/** The JSON text that a value was parsed from. */
interface Source {
  json: string;
  /** The text is an object that holds the value to check under this key. */
  key?: string;
}

interface Validator {
  input: JsonSchema;
  /** Describes the value that `validate` returns, where that differs from its input. */
  output?: JsonSchema;
  validate(value: unknown): CheckedValue | Promise<CheckedValue>;
}

interface Compiled {
  validate: ValidateFunction;
  warnings: string[];
}

/** By the schema's text. Ajv takes tens of milliseconds, and each step and each Lambda invocation makes its task anew. */
const compiled = new Map<string, Compiled>();
const MAX_COMPILED = 32;

const BOUNDS = [
  ['minimum', 'maximum'],
  ['minLength', 'maxLength'],
  ['minItems', 'maxItems'],
] as const;

/** Throws `InvalidInputError` for a schema that cannot work. */
export function compileSchema(schema: JsonSchema | StandardSchema, warn: (message: string) => void): ResultSchema {
  if (!isStandardSchema(schema) && isNestedTooDeeply(schema)) {
    throw new InvalidInputError(`schema: it is nested more than ${MAX_NESTING} levels deep.`);
  }
  const { input, output, validate } = isStandardSchema(schema) ? standardValidator(schema) : ajvValidator(schema, warn);
  const branches = normalize(input);
  if (branches.length === 1 && !branches[0]?.type) {
    throw new InvalidInputError(
      'schema: it names no type. Write JSON Schema, such as { type: object, properties: { label: { type: string } } }.',
    );
  }
  const contradiction = contradictionIn(branches, 'the answer');
  if (contradiction) throw new InvalidInputError(`schema: no value can fit it, since ${contradiction}.`);
  const inputShape = shapeOf(branches);
  const outputShape = output ? shapeOf(normalize(output)) : inputShape;

  return {
    json: input,
    branches,
    resultType: outputShape.type,
    async check(value, author, source) {
      if (isNestedTooDeeply(value)) return { problem: `it is nested more than ${MAX_NESTING} levels deep` };
      try {
        const { json, key } = source ?? {};
        const losses = json === undefined ? undefined : lossesIn(json, key ? { [key]: value } : value);
        const repeated = losses?.repeatedKeys.find((name) => name === key || storesKey(inputShape, name));
        if (repeated !== undefined) return { problem: `it gives "${repeated}" twice, with different values` };
        const checked = await validate(tidy(value, inputShape, author));
        if ('problem' in checked) return checked;
        // The exact value has to have the same keys as the one that was validated.
        const exact = losses?.exact && tidy(key ? Object(losses.exact)[key] : losses.exact, inputShape, author);
        return { value: toStored(checked.value, outputShape, exact) };
      } catch (error) {
        // A refinement is the user's own code.
        return { problem: error instanceof MisfitError ? error.message : `validation threw: ${messageOf(error)}` };
      }
    },
  };
}

function ajvValidator(schema: JsonSchema, warn: (message: string) => void): Validator {
  if (Object(schema) !== schema || Array.isArray(schema))
    throw new InvalidInputError('schema: it must be a JSON object.');
  const text = JSON.stringify(schema);
  const { validate, warnings } = compiled.get(text) ?? compileWithAjv(schema);
  if (compiled.size >= MAX_COMPILED) compiled.clear();
  compiled.set(text, { validate, warnings });
  for (const warning of warnings) warn(warning);
  return { input: schema, validate: (value) => (validate(value) ? { value } : { problem: describe(validate.errors) }) };
}

function compileWithAjv({ $schema: draft, $async: _, ...rest }: JsonSchema): Compiled {
  const warnings: string[] = [];
  const ignored = (message: unknown): unknown =>
    warnings.push(`schema: ${String(message).replace('strict mode: ', '')}.`);
  const ajv = new (/draft-0/.test(String(draft)) ? Ajv : Ajv2020)({
    strict: false,
    strictSchema: 'log',
    strictNumbers: true,
    ownProperties: true,
    code: { regExp: Object.assign((pattern: string) => compilePattern(pattern), { code: 'compilePattern' }) },
    // 0.07 is a multiple of 0.01, though not in binary.
    multipleOfPrecision: 9,
    logger: { log() {}, warn: ignored, error: ignored },
  });
  formats.default(ajv);
  try {
    return { validate: ajv.compile(rest), warnings };
  } catch (error) {
    const cause = messageOf(error).replace('schema is invalid: data', '').split(', data/')[0];
    throw new InvalidInputError(`schema: it is not valid JSON Schema: ${cause}.`);
  }
}

function describe(errors: ErrorObject[] | null | undefined): string {
  const { instancePath, message, params } = errors?.at(-1) ?? {};
  const extra = params?.additionalProperty === undefined ? '' : ` such as "${params.additionalProperty}"`;
  return `${instancePath?.slice(1).replaceAll('/', '.') || 'it'} ${message}${extra}`;
}

interface StandardResult {
  value?: unknown;
  issues?: { message: string; path?: (PropertyKey | { key: PropertyKey })[] }[];
}

/** A Standard Schema validates by its own rules, refinements included, and describes itself as JSON Schema. */
function standardValidator(schema: StandardSchema): Validator {
  return {
    input: jsonSchemaOf(schema, 'input'),
    output: jsonSchemaOf(schema),
    async validate(given) {
      const { value, issues: [issue] = [] } = (await schema['~standard'].validate(given)) as StandardResult;
      if (!issue) return { value };
      const path = issue.path?.map((step) => String(typeof step === 'object' ? step.key : step)).join('.');
      return { problem: path ? `${path}: ${issue.message}` : issue.message };
    },
  };
}

/** Finds the plainer ways in which a schema allows nothing. Each row would be paid for twice, and fail. */
function contradictionIn(branches: Branch[], place: string): string | undefined {
  if (branches.length === 0) return `${place} is allowed no value`;
  const found = branches.map(({ keywords, properties, required = [] }) => {
    const bounds = BOUNDS.find(([low, high]) => Number(keywords[low]) > Number(keywords[high]));
    if (bounds) return `the ${bounds[0]} of ${place} is above its ${bounds[1]}`;
    const isClosed = keywords.additionalProperties === false && !keywords.patternProperties;
    const reasons = required.map((name) => {
      const field = properties?.get(name);
      if (field) return contradictionIn(field, `"${name}"`);
      return isClosed ? `"${name}" is required and is not among the properties` : undefined;
    });
    return reasons.find(Boolean);
  });
  return found.every(Boolean) ? found[0] : undefined;
}
