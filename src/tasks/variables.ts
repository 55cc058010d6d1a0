import { InvalidInputError } from '../errors.ts';
import { expand, fill, parseTemplate } from '../job/template.ts';
import type { Secrets } from '../stores/secrets.ts';
import type { RowError } from '../table/row-result.ts';
import type { Outcome } from './task.ts';

/** The value of each variable at one moment. One that is optional and not set is empty. */
export type Lookup = (name: string) => string;

/** Anything shorter is no secret, and replacing it would garble every message. */
const MIN_HIDDEN_LENGTH = 4;
const MAX_MESSAGE_LENGTH = 1000;
const MAX_RAW_LENGTH = 64 * 1024;

/** A task's API key and `${NAME}`s: read when first needed, read again when refused, and kept out of what is stored. */
export class Variables {
  private readonly secrets: Secrets;
  private readonly names: { required: string[]; optional?: string[]; credentials: string[] };
  private latest: Promise<Lookup> | undefined;
  private rotation: Promise<void> | undefined;
  private values = '';
  /** Every spelling of every value read so far, longest first, with what stands in for it. */
  private hidden: { text: string; standIn: string; isCredential: boolean }[] = [];

  constructor(secrets: Secrets, names: Variables['names']) {
    this.secrets = secrets;
    this.names = names;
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

  /** Takes the keys out of a reply, which may echo them. Other values stay: they may be ordinary words in an answer. */
  withoutCredentials(text: string): string {
    let result = text;
    for (const { text: secret, standIn, isCredential } of this.hidden) {
      if (isCredential && result.includes(secret)) result = result.split(secret).join(standIn);
    }
    return result;
  }

  /** The text with `${NAME}` in place of each value. */
  scrub(text: string): string {
    return this.hidden.reduce((result, { text: secret, standIn }) => result.split(secret).join(standIn), text);
  }

  /** Scrubs a failure's texts, and only then shortens them, since half of a key would go unrecognised. */
  scrubbed(outcome: Outcome): Outcome {
    if (outcome.outcome === 'answered') return outcome;
    const message = (text: string): string => shorten(this.scrub(text), MAX_MESSAGE_LENGTH);
    const raw = (text: string): string => shorten(this.scrub(text), MAX_RAW_LENGTH);
    const error = (it: RowError): RowError => ({ ...it, message: message(it.message), raw: it.raw && raw(it.raw) });
    if (outcome.outcome === 'failed') return { ...outcome, error: error(outcome.error) };
    if (outcome.outcome === 'fatal' && outcome.rowError) {
      return { ...outcome, message: message(outcome.message), rowError: error(outcome.rowError) };
    }
    const rest = outcome.outcome === 'transient' && outcome.raw ? { raw: raw(outcome.raw) } : {};
    return { ...outcome, message: message(outcome.message), ...rest };
  }

  private async rotate(): Promise<void> {
    await this.secrets.refresh();
    const before = this.values;
    // A variable that has been removed leaves the refusal standing.
    const lookup = await this.read().catch(() => undefined);
    if (lookup && this.values !== before) this.latest = Promise.resolve(lookup);
  }

  private async read(): Promise<Lookup> {
    const { required, optional = [] } = this.names;
    const values = new Map<string, string>();
    for (const name of [...required, ...optional]) {
      // A pasted key often ends in a line break.
      const value = (await this.secrets.get(name))?.trim() ?? '';
      values.set(name, value);
      this.hide(name, value);
    }
    const missing = [...new Set(required)].filter((name) => !values.get(name));
    if (missing.length > 0) {
      const [names, verb] = [missing.join(' and '), missing.length > 1 ? 'are' : 'is'];
      throw new InvalidInputError(`${names} ${verb} not set. Set ${names} ${this.secrets.place}.`);
    }
    this.values = JSON.stringify([...values]);
    return (name) => values.get(name) ?? '';
  }

  /** Has a value scrubbed from now on. */
  hide(name: string, value: string): void {
    if (value.length < MIN_HIDDEN_LENGTH || this.hidden.some(({ text }) => text === value)) return;
    // People give a server that needs no key a word such as "anything", which answers may well contain.
    const isCredential = this.names.credentials.includes(name) && value.length >= 8 && !/^[a-z]{1,15}$/i.test(value);
    const json = JSON.stringify(value).slice(1, -1);
    const spellings = new Set([value, json, json.replaceAll('/', '\\/'), encodeURIComponent(value)]);
    this.hidden.push(...[...spellings].map((text) => ({ text, standIn: `\${${name}}`, isCredential })));
    this.hidden.sort((a, b) => b.text.length - a.text.length);
  }
}

export function isNamedLikeCredential(name: string): boolean {
  return /KEY|TOKEN|SECRET|PASS|AUTH|CREDENTIAL/i.test(name);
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
