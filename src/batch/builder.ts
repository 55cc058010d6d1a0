import { randomBytes } from 'node:crypto';
import pMap from 'p-map';
import { withBareIntegers } from '../job/exact-integers.ts';
import { BadFileError } from '../media/formats.ts';
import type { RowError } from '../table/row-result.ts';
import type { Attachment } from '../tasks/model/files/attachment.ts';
import { sizeWithFiles, withFiles } from '../tasks/model/files/upload.ts';
import { rowError } from '../tasks/outcomes.ts';
import type { Request } from '../tasks/request.ts';
import { recordUnsent } from './attempts.ts';
import { type RowCall, RowClaims } from './claims.ts';
import type { BatchContext } from './open.ts';
import { CONTROL_KEY, ownerOf, rowIdOf } from './records.ts';
import type { Allowance } from './reservation.ts';

/** Covers building and uploading a batch. Where the ledger cannot see a process die, the step's deadline ends it sooner. */
const BUILD_LEASE_MS = 6 * 3_600_000;
/** A batch is built in memory and copied twice on its way out, and every batch of pictures is a full one. */
const MAX_BYTES_WITH_FILES = 50e6;

export interface BuildOptions {
  run: string;
  maxRows: number;
  allowance: Allowance;
  sendsControl: boolean;
  /** A batch of rowcall 0.1.0 is known to be pending. */
  hasOldBatches: boolean;
}

/** Gathers the rows of one batch. It claims them as it goes, and until it is submitted its claims end with this process. */
export class BatchBuilder {
  readonly name = `rowcall-${randomBytes(10).toString('hex')}`;
  readonly lines: string[] = [];
  /** By key, the row that will show its cost. */
  readonly chargedRows = new Map<string, string>();
  readonly claims: RowClaims;
  bytes = 0;
  worstUsd = 0;
  readonly bareUsd = { all: 0, largest: 0 };
  /** The rows that it was offered and is done with, those that the ledger has included. */
  scanned = 0;
  /** What the next row would have reserved, if it was the budget that kept it out. */
  unmetUsd: number | undefined;

  readonly #context: BatchContext;
  readonly options: BuildOptions;
  readonly #owner = ownerOf(this.name);
  #keepsClaims = false;

  static async open(context: BatchContext, options: BuildOptions): Promise<BatchBuilder> {
    const builder = new BatchBuilder(context, options);
    await context.ledger.lease(builder.#owner, context.deadline ?? context.clock.now() + BUILD_LEASE_MS, true);
    return builder;
  }

  private constructor(context: BatchContext, options: BuildOptions) {
    this.#context = context;
    this.options = options;
    this.claims = new RowClaims(context, this.#owner, options);
  }

  /** Adds the rows that the ledger lacks. Returns the first for which there is no room. */
  async add<T extends RowCall>(rows: T[]): Promise<T | undefined> {
    const { task, api, pricing } = this.#context;
    const { run, maxRows, allowance, sendsControl } = this.options;
    const { lookup } = await task.route();
    const encode = (key: string, request: Request): Line => {
      const text = withBareIntegers(api.line(rowIdOf(this.name, key), task.codec.encode([request.content], lookup)));
      const bareUsd = pricing.worstCase(request.size);
      const files = task.codec.filesOf?.(request.content) ?? [];
      return { text, files, bytes: sizeWithFiles(text, files) + 1, bareUsd, worstUsd: allowance.reservation(bareUsd) };
    };

    const claimed = await this.claims.claimUnanswered(rows.filter(({ key }) => !this.chargedRows.has(key)));
    const unsent: [T, RowError][] = [];
    let surplus: T[] = [];
    for (const [index, row] of claimed.entries()) {
      const line = encode(row.key, row.request);
      const error = this.#errorIfOversized(line) ?? pricing.overBudget(row.request.size);
      if (error) {
        unsent.push([row, error]);
        continue;
      }
      const isFirst = this.lines.length === 0;
      // The control request goes in with the first row, so that it never makes a batch by itself.
      const added = isFirst && sendsControl ? [line, encode(CONTROL_KEY, task.controlRequest())] : [line];
      const isFull = !isFirst && (this.lines.length >= maxRows || this.bytes + line.bytes > this.#maxBytesWith(line));
      if (isFull || added.reduce((usd, { worstUsd }) => usd + worstUsd, this.worstUsd) > allowance.usd) {
        if (!isFull) this.unmetUsd = line.worstUsd;
        surplus = claimed.slice(index);
        break;
      }
      const loaded = await Promise.all(added.map(withItsFiles)).catch(asRowError);
      if (!Array.isArray(loaded)) {
        unsent.push([row, loaded]);
        continue;
      }
      for (const line of loaded) this.#push(line);
      this.chargedRows.set(row.key, row.payer);
    }

    await pMap(unsent, ([row, error]) => recordUnsent(this.#context, run, row, error), { concurrency: 32 });
    const [next] = surplus;
    const surplusKeys = surplus.map(({ key }) => key);
    if (next) await this.claims.release(surplusKeys);
    this.scanned += next ? rows.indexOf(next) : rows.length;
    return next;
  }

  /** From now on the claims are the batch's, and outlast this process. */
  keepClaimsUntil(until: number): Promise<void> {
    this.#keepsClaims = true;
    return this.#context.ledger.lease(this.#owner, until, false);
  }

  /** Releases its claims, unless they have become a batch's. */
  async close(): Promise<void> {
    if (!this.#keepsClaims) await this.#context.ledger.lease(this.#owner, 0, true);
  }

  #push({ text, bytes, bareUsd, worstUsd }: Line): void {
    this.lines.push(text);
    this.bytes += bytes;
    this.worstUsd += worstUsd;
    this.bareUsd.all += bareUsd;
    this.bareUsd.largest = Math.max(this.bareUsd.largest, bareUsd);
  }

  #maxBytesWith({ files }: Line): number {
    const { minRows, maxBytes } = this.#context.api.limits;
    return files.length > 0 && this.lines.length >= minRows ? Math.min(maxBytes, MAX_BYTES_WITH_FILES) : maxBytes;
  }

  /** A row that could not go even into an empty batch would otherwise stop every run at the same place. */
  #errorIfOversized({ bytes }: Line): RowError | undefined {
    const { maxBytes } = this.#context.api.limits;
    if (bytes > maxBytes)
      return rowError('too_long', `the request is larger than a batch may be, ${maxBytes / 1e6} MB`);
    return undefined;
  }
}

async function withItsFiles(line: Line): Promise<Line> {
  return line.files.length === 0 ? line : { ...line, text: (await withFiles(line.text, line.files)).toString() };
}

function asRowError(error: unknown): RowError {
  if (error instanceof BadFileError) return rowError('bad_row', error.message);
  throw error;
}

interface Line {
  text: string;
  /** The files whose stand-ins are in the text. */
  files: Attachment[];
  bytes: number;
  /** Its worst case before the job's margin, and with it. */
  bareUsd: number;
  worstUsd: number;
}
