import { InvalidInputError } from '../errors.ts';
import { expand, fill, parseTemplate } from '../job/template.ts';
import type { Secrets } from '../stores/secrets.ts';
import type { Outcome } from './task.ts';

/** The value of each variable at one moment. One that is optional and not set is empty. */
export type Lookup = (name: string) => string;

/** Anything shorter is no secret, and replacing it would garble every message. */
const MIN_HIDDEN_LENGTH = 4;
const MAX_MESSAGE_LENGTH = 1000;
export const MAX_RAW_LENGTH = 64 * 1024;

interface Names {
  /** The job's `${NAME}`s, all of which must be set. */
  named: string[];
  /** A model's API key. */
  apiKey?: { name: string; isRequired: boolean };
  credentials: Set<string>;
  /** The credentials that the job lists under `secrets`. */
  listed?: string[];
}

/**
 * A task's API key and `${NAME}`s. Credentials are read again when they are refused, and kept out of what is stored.
 * The other variables are settings: they are part of the task's keys, so their values never change while it lives.
 */
export class Variables {
  private readonly secrets: Secrets;
  private readonly names: Names;
  private readonly firstValues: Map<string, string>;
  private latest: Promise<Lookup> | undefined;
  private rotation: Promise<void> | undefined;
  private values = '';
  /** Every spelling of every value read so far, longest first, with what stands in for it. */
  private hidden: { text: string; standIn: string; isCredential: boolean }[] = [];

  /** A variable that is not set is refused only by `current`, so that an estimate can do without it. */
  static async open(secrets: Secrets, names: Names): Promise<Variables> {
    const values = new Map<string, string>();
    for (const name of names.named) values.set(name, await readVariable(secrets, name));
    return new Variables(secrets, names, values);
  }

  private constructor(secrets: Secrets, names: Names, firstValues: Map<string, string>) {
    this.secrets = secrets;
    this.names = names;
    this.firstValues = firstValues;
  }

  /** The `${NAME}`s as they were when the task was made. */
  readonly atStart: Lookup = (name) => this.firstValues.get(name) ?? '';

  /** The values of the variables that are no credentials. */
  get settings(): Record<string, string> {
    return Object.fromEntries([...this.firstValues].filter(([name]) => this.isSetting(name)));
  }

  private isSetting(name: string): boolean {
    return this.firstValues.has(name) && !this.names.credentials.has(name);
  }

  /** Rejects with `InvalidInputError` if a required variable is not set. */
  current(): Promise<Lookup> {
    this.latest ??= this.read();
    return this.latest;
  }

  /** After a call with `used` was refused: whether there are other values to try. Callers share one reading. */
  async hasRotated(used: Lookup): Promise<boolean> {
    if (used === (await this.current())) {
      this.rotation ??= this.rotate().finally(() => {
        this.rotation = undefined;
      });
      await this.rotation;
    }
    return used !== (await this.current());
  }

  /** Takes the credentials out of a reply's body, which may echo them. Settings stay: an answer may rightly hold one. */
  withoutCredentials(text: string): string {
    // A short credential could match a number or a key of the body's JSON, so `scrubbed` takes it out after parsing.
    return this.withoutHidden(text, ({ text, isCredential }) => isCredential && !isShort(text) && !/^\d+$/.test(text));
  }

  /** Like `withoutCredentials`, but it takes out short and numeric credentials too. */
  withoutAnyCredential(text: string): string {
    return this.withoutHidden(text, ({ isCredential }) => isCredential);
  }

  /** A message with `${NAME}` in place of each value, setting or credential. */
  scrub(text: string): string {
    return this.withoutHidden(text, () => true);
  }

  /** Scrubs an outcome's texts, and only then shortens them, since half of a key would go unrecognised. */
  scrubbed(outcome: Outcome): Outcome {
    if (outcome.outcome === 'answered') {
      const mayEcho = this.hidden.some(({ isCredential }) => isCredential);
      return mayEcho ? { ...outcome, values: outcome.values.map((value) => this.scrubbedValue(value)) } : outcome;
    }
    const message = (text: string): string => shorten(this.scrub(text), MAX_MESSAGE_LENGTH);
    // What the model answered keeps its settings. What an endpoint said of a failure may quote the request.
    const raw = (text: string, isAnswer = false): string =>
      shorten(isAnswer ? (this.scrubbedValue(text) as string) : this.scrub(text), MAX_RAW_LENGTH);
    if (outcome.outcome === 'failed') {
      const { error, billed } = outcome;
      const scrubbed = { ...error, message: message(error.message), raw: error.raw && raw(error.raw, billed) };
      return { ...outcome, error: scrubbed };
    }
    if (outcome.outcome === 'fatal' && outcome.rowError) {
      const { rowError } = outcome;
      const scrubbed = { ...rowError, message: message(rowError.message), raw: rowError.raw && raw(rowError.raw) };
      return { ...outcome, message: message(outcome.message), rowError: scrubbed };
    }
    const rest = outcome.outcome === 'transient' && outcome.raw ? { raw: raw(outcome.raw) } : {};
    return { ...outcome, message: message(outcome.message), ...rest };
  }

  private scrubbedValue(value: unknown): unknown {
    if (typeof value === 'string') return this.withoutAnyCredential(value);
    if (Array.isArray(value)) return value.map((item) => this.scrubbedValue(item));
    if (value === null || Object.getPrototypeOf(value ?? 0) !== Object.prototype) return value;
    return Object.fromEntries(
      Object.entries(value as object).map(([name, field]) => [name, this.scrubbedValue(field)]),
    );
  }

  private withoutHidden(text: string, applies: (hidden: Variables['hidden'][number]) => boolean): string {
    let result = text;
    for (const hidden of this.hidden) {
      if (applies(hidden) && result.includes(hidden.text)) result = result.split(hidden.text).join(hidden.standIn);
    }
    return result;
  }

  private async rotate(): Promise<void> {
    await this.secrets.refresh();
    const before = this.values;
    // If a variable is no longer set, there are no other values to try, and the refusal stands.
    const lookup = await this.read().catch(() => undefined);
    if (lookup && this.values !== before) this.latest = Promise.resolve(lookup);
  }

  private async read(): Promise<Lookup> {
    const { named, apiKey } = this.names;
    const values = new Map<string, string>();
    for (const name of apiKey ? [apiKey.name, ...named] : named) {
      const value = this.isSetting(name) ? this.atStart(name) : await readVariable(this.secrets, name);
      values.set(name, value);
      this.hide(name, value, this.names.credentials.has(name));
    }
    const required = apiKey?.isRequired ? [apiKey.name, ...named] : named;
    const missing = [...new Set(required)].filter((name) => !values.get(name));
    if (missing.length > 0) {
      const [names, verb] = [missing.join(' and '), missing.length > 1 ? 'are' : 'is'];
      throw new InvalidInputError(`${names} ${verb} not set. Set ${names} ${this.secrets.place}.`);
    }
    this.values = JSON.stringify([...values]);
    return (name) => values.get(name) ?? '';
  }

  /** Has a value scrubbed from now on. */
  hide(name: string, value: string, mayBeCredential = true): void {
    const isKnown = this.hidden.some(({ text, standIn }) => text === value && standIn === `\${${name}}`);
    if (value.length < MIN_HIDDEN_LENGTH || isKnown) return;
    // People give a server that needs no key a word such as "anything", which answers may well contain.
    const isDummy = isShort(value) || /^[a-z]{1,15}$/i.test(value);
    const isCredential = mayBeCredential && (!isDummy || this.names.listed?.includes(name) === true);
    const json = JSON.stringify(value).slice(1, -1);
    const spellings = new Set([value, json, json.replaceAll('/', '\\/'), encodeURIComponent(value)]);
    this.hidden.push(...[...spellings].map((text) => ({ text, standIn: `\${${name}}`, isCredential })));
    this.hidden.sort((a, b) => b.text.length - a.text.length);
  }
}

function isShort(secret: string): boolean {
  return secret.length < 8;
}

async function readVariable(secrets: Secrets, name: string): Promise<string> {
  // A pasted key often ends in a line break.
  return (await secrets.get(name))?.trim() ?? '';
}

/** Expands the `${NAME}`s in the strings of a setting, such as `params`, where `{{` has no special meaning. */
export function expandSetting<T>(setting: T, lookup: Lookup): T {
  const expandText = (text: string): string =>
    text.replace(/\$?\$\{\w+\}/g, (token) => expand(fill(parseTemplate(token), new Map()), lookup));
  return JSON.parse(JSON.stringify(setting), (_, value) => (typeof value === 'string' ? expandText(value) : value));
}

function shorten(text: string, length: number): string {
  return text.length > length ? `${text.slice(0, length).replace(/[\ud800-\udbff]$/, '')}…` : text;
}
