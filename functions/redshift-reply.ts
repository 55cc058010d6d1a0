import { InvalidInputError } from '../src/errors.ts';
import { MAX_VARCHAR_BYTES } from './shared/settings.ts';

const MAX_LAMBDA_REPLY_BYTES = 6 * 2 ** 20;

/** The reply that gives Redshift these answers. Throws `InvalidInputError` if Lambda would not carry it. */
export function successReply(values: unknown[], warn: (message: string) => void): string {
  const results = values.map((value) => {
    const text = toText(value);
    if (Buffer.byteLength(text ?? '') <= MAX_VARCHAR_BYTES) return text;
    warn(`An answer is longer than the ${MAX_VARCHAR_BYTES} bytes of a VARCHAR, so it is NULL.`);
    return null;
  });
  const reply = JSON.stringify({ success: true, num_records: values.length, results });
  // Lambda encodes it once more.
  const bytes = Buffer.byteLength(JSON.stringify(reply));
  if (bytes <= MAX_LAMBDA_REPLY_BYTES) return reply;
  const fitting = Math.floor((0.8 * values.length * MAX_LAMBDA_REPLY_BYTES) / bytes);
  throw new InvalidInputError(
    `${values.length} answers are more than the 6 MB of a Lambda reply. Create the function with MAX_BATCH_ROWS ${fitting} and run the query again; they are not bought twice.`,
  );
}

/** Anything but text goes as JSON, which JSON_PARSE turns into SUPER. */
function toText(value: unknown): string | null {
  if (value === null || typeof value === 'string') return value;
  // Nine digits tell any two float32s apart. With a double's 17, a vector of 3,072 would not fit in a VARCHAR.
  if (value instanceof Float32Array) return JSON.stringify([...value].map((number) => Number(number.toPrecision(9))));
  return JSON.stringify(value);
}
