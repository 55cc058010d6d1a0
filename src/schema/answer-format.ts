import type { JsonSchema, StandardSchema } from '../job/job.ts';
import { chooseAnswer } from './choose-answer.ts';
import { type CheckedValue, compileSchema, type ResultSchema } from './compile.ts';
import type { Candidate } from './find-json.ts';
import type { Branch } from './normalize.ts';
import { adapt, type Subset } from './subset.ts';

/** From the strictest. */
const WAYS = ['schema', 'json', 'instructions'] as const;
export type WayName = (typeof WAYS)[number];

/** One way to ask a model for an answer that fits the schema. */
interface Way {
  name: WayName;
  /** The schema to decode under, or `json` for JSON mode. */
  format?: JsonSchema | 'json';
  /** Added to the system prompt. */
  instructions?: string;
  /** What this adds to the input that the provider counts. */
  text: string;
}

/** How a model is asked for a job's schema, and how its answers are read. */
export interface AnswerFormat {
  readonly schema: ResultSchema;
  /** The strictest way that the endpoint is not known to lack. */
  readonly way: Way;
  /** After a request made in this way was rejected with this message: whether there is now another way. */
  fallBack(rejected: WayName, message: string): boolean;
  /** Notes that the endpoint has answered a request made in this way. From then on, a rejection is the row's. */
  confirm(accepted: WayName): void;
  /** Takes up a way that an earlier process had fallen back to. */
  resume(name: WayName): void;
  read(answer: string): Promise<CheckedValue>;
}

/** Providers constrain only objects, so any other value is asked for under this key. */
const WRAPPER = 'value';
const ABOUT_FORMAT =
  /response_format|output_?config|textFormat|json.?(object|mode)|structured.output|schema|grammar|requested parameters/i;
/** Groq and others answer 400 when the model has written a value that does not fit. The format itself was accepted. */
const ABOUT_GENERATION = /json_validate_failed|failed_generation|failed to (generate|validate) JSON|generated JSON/i;
/** The parts of an error that quote the row. */
const ECHO = /"(?:input|flagged_input|content|prompt)"\s*:\s*"(?:[^"\\]|\\.)*"/g;
const MAX_MESSAGE_LENGTH = 64 * 1024;

function isAboutFormat(message: string): boolean {
  const complaint = message.slice(0, MAX_MESSAGE_LENGTH).replace(ECHO, '');
  return ABOUT_FORMAT.test(complaint) && !ABOUT_GENERATION.test(complaint);
}

export function answerFormat(
  given: JsonSchema | StandardSchema,
  { subset, hasJsonMode }: { subset?: Subset; hasJsonMode: boolean },
  warn: (message: string) => void,
): AnswerFormat {
  const schema = compileSchema(given, warn);
  const [first, second] = schema.branches;
  const object = first?.type === 'object' && !second ? first : undefined;
  const wrapper: Branch = {
    type: 'object',
    properties: new Map([[WRAPPER, schema.branches]]),
    required: [WRAPPER],
    keywords: {},
  };
  const adapted = subset && adapt(object ?? wrapper, subset);

  const subject = object ? 'that fits' : `whose only key, "${WRAPPER}", holds a value that fits`;
  const instructions = `Reply with only a JSON object ${subject} this JSON Schema:\n${JSON.stringify(schema.json)}`;
  const instructed: Way = { name: 'instructions', instructions, text: instructions };
  const jsonMode: Way = hasJsonMode ? { ...instructed, name: 'json', format: 'json' } : instructed;
  const strictest: Way = adapted ? { name: 'schema', format: adapted, text: JSON.stringify(adapted) } : jsonMode;
  const ways = { schema: strictest, json: jsonMode, instructions: instructed };
  const isStricter = (one: WayName, other: WayName): boolean => WAYS.indexOf(one) < WAYS.indexOf(other);
  let way = strictest;
  let confirmed: WayName | undefined;
  let hasObeyed = false;
  if (!adapted) {
    warn('The provider cannot enforce this schema, so the model is told it instead. Answers are still checked.');
  }

  const fields = object ? [...(object.properties?.keys() ?? [])] : [WRAPPER];
  const check = ({ json, value }: Candidate): Promise<CheckedValue> => {
    const keys = object ? [] : Object.keys(Object(value));
    if (keys.length !== 1 || keys[0] !== WRAPPER) return schema.check(value, 'model', { json });
    return schema.check(Object(value)[WRAPPER], 'model', { json, key: WRAPPER });
  };

  return {
    schema,
    get way() {
      return way;
    },

    fallBack(rejected, message) {
      if (rejected === confirmed || !isAboutFormat(message)) return false;
      if (rejected === 'instructions') {
        // This request named no format, so the words that led here were about the row.
        way = ways[confirmed ?? strictest.name];
        return false;
      }
      // A stricter way has been confirmed while this request was in flight.
      if (confirmed && isStricter(confirmed, rejected)) return way.name !== rejected;
      if (!isStricter(rejected, way.name)) {
        way = rejected === 'json' ? instructed : jsonMode;
        const next = way.format ? 'JSON mode' : 'instructions alone';
        warn(`The endpoint rejected the answer's format, so rowcall falls back to ${next}. Answers are still checked.`);
      }
      return true;
    },

    confirm(accepted) {
      if (confirmed && !isStricter(accepted, confirmed)) return;
      confirmed = accepted;
      if (isStricter(accepted, way.name)) way = ways[accepted];
    },

    resume(name) {
      if (isStricter(way.name, name)) way = ways[name];
    },

    async read(answer) {
      const checked = await chooseAnswer(answer, fields, check);
      hasObeyed ||= 'value' in checked;
      // Some endpoints take a schema and ignore it. Their model has to be told.
      if (!hasObeyed && !way.instructions) way = { ...way, instructions, text: way.text + instructions };
      return checked;
    },
  };
}
