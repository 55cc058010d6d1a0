import type { Certificate } from '../../distill/certify.ts';
import { Classifier, type Prediction } from '../../distill/classifier.ts';
import { Embedder, insertedText } from '../../distill/embedder.ts';
import { readDocument, writeDocument } from '../../stores/documents.ts';
import type { ObjectStore } from '../../stores/object-store.ts';
import { CLASSIFIER_PREFIX, type RowResult } from '../../table/row-result.ts';
import type { RowBatch } from '../../worker/answer-rows.ts';
import { lookUpCalls } from '../../worker/claims.ts';
import type { Context } from '../../worker/context.ts';
import type { Worker } from '../../worker/worker.ts';
import type { ChunkPointer, RunRequest } from '../request.ts';
import { missingWorkFile, type Plan, routesFile } from '../work-files.ts';
import { type ChunkRoutes, decisionFile, type Route, type RunDecision, TO_MODEL } from './files.ts';
import { type OpenRow, openRows } from './inserted.ts';
import { noteSpend } from './spend.ts';

/** How many rows' vectors are in memory at once, for each open chunk. */
const BLOCK_ROWS = 4096;
const ROWS_PER_LOOKUP = 500;

type Certified = NonNullable<RunDecision['certified']>;
type PlacedRow = OpenRow & { position: number };

export function routeOf({ answer, confidence }: Prediction, { threshold }: Certificate): Route {
  return confidence > threshold ? answer : TO_MODEL;
}

/** The positions of a chunk that the classifier answers, and that a batch therefore leaves out. */
export async function classifiedRows(
  objects: ObjectStore,
  request: RunRequest,
  part: ChunkPointer,
): Promise<boolean[]> {
  const stored = await readDocument<ChunkRoutes>(objects, routesFile(request, part));
  return stored?.routes.map((route) => route !== TO_MODEL) ?? [];
}

/** Decides which of a run's rows the classifier answers, and gives those their results. */
export class Router {
  readonly #classifier: Classifier;
  readonly #embedder: Embedder;

  private constructor(
    private readonly context: Context,
    private readonly worker: Worker,
    private readonly request: RunRequest,
    private readonly certified: Certified,
  ) {
    this.#classifier = Classifier.from(certified.classifier);
    this.#embedder = new Embedder(context, worker);
  }

  /** Undefined if the large model answers every row. */
  static async open(context: Context, worker: Worker, request: RunRequest, plan: Plan): Promise<Router | undefined> {
    const decision = await readDocument<RunDecision>(context.objects, decisionFile(request, plan));
    if (!decision) throw missingWorkFile(decisionFile(request, plan));
    return decision.certified && new Router(context, worker, request, decision.certified);
  }

  /** Adds the classifier's results to `known`. The other rows, and those that the ledger has, go their usual way. */
  async answer(pointer: ChunkPointer, batch: RowBatch, known: (RowResult | undefined)[]): Promise<void> {
    const routes = await this.route(pointer, batch);
    const classified = [...routes.keys()].filter((position) => routes[position] !== TO_MODEL);
    // Another run may have bought some of them since they were routed.
    for (const { position, key } of await this.#unrecorded(batch, classified))
      known[position] = this.#resultOf(batch, position, key, routes[position] as Route);
  }

  /** The routes of a chunk's rows, or of its first ones if the worker stops. */
  async route(pointer: ChunkPointer, batch: RowBatch): Promise<Route[]> {
    const { context, worker } = this;
    const { id: classifier, certificate } = this.certified;
    const { threshold } = certificate;
    const file = routesFile(this.request, pointer);
    const stored = await readDocument<ChunkRoutes>(context.objects, file);
    const routes = stored?.classifier === classifier && stored.threshold === threshold ? stored.routes : [];

    while (routes.length < batch.rows.length && !worker.stop.reason) {
      const first = routes.length;
      const positions = Array.from({ length: Math.min(BLOCK_ROWS, batch.rows.length - first) }, (_, at) => first + at);
      routes.push(...(await this.#routeBlock(batch, positions)));
      await Promise.all([
        writeDocument<ChunkRoutes>(context.objects, file, { format: 1, classifier, threshold, routes }),
        noteSpend(context, worker.run, this.#embedder.takeSpend()),
      ]);
    }
    return routes;
  }

  async #routeBlock(batch: RowBatch, positions: number[]): Promise<Route[]> {
    const { routes: ofPool, certificate } = this.certified;
    const rows = await this.#unrecorded(batch, positions);
    const routes = new Map(rows.map(({ position, key }) => [position, ofPool[key]]));
    const unseen = rows.filter(({ key }) => ofPool[key] === undefined);
    const vectors = await this.#embedder.embed(unseen.map(({ values }) => insertedText(values)));

    let end = Infinity;
    for (const [index, { position }] of unseen.entries()) {
      // A row whose embedding failed goes to the large model. But after a stop it may never have been tried, so the
      // routes end before it, and a resume goes on from there.
      if (!vectors[index] && this.worker.stop.reason) end = Math.min(end, position);
      routes.set(position, routeOf(this.#classifier.predict(vectors[index]), certificate));
    }
    return positions.filter((position) => position < end).map((position) => routes.get(position) ?? TO_MODEL);
  }

  async #unrecorded(batch: RowBatch, positions: number[]): Promise<PlacedRow[]> {
    const read = openRows(this.worker.endpoint.task, batch);
    const found: PlacedRow[] = [];
    for (let start = 0; start < positions.length; start += ROWS_PER_LOOKUP) {
      const rows: PlacedRow[] = [];
      for (const position of positions.slice(start, start + ROWS_PER_LOOKUP)) {
        const row = await read(position);
        if (row) rows.push({ ...row, position });
      }
      const distinct = [...new Map(rows.map((row) => [row.key, row])).values()];
      const entries = await lookUpCalls(this.context.ledger, distinct);
      const recorded = new Set(distinct.filter((_, index) => entries[index] !== undefined).map(({ key }) => key));
      found.push(...rows.filter(({ key }) => !recorded.has(key)));
    }
    return found;
  }

  #resultOf({ source, firstRow, promptVersion }: RowBatch, position: number, key: string, route: Route): RowResult {
    const { job, clock } = this.context;
    return {
      status: 'ok',
      value: this.#classifier.answers[route],
      error: null,
      calls: 0,
      meta: {
        source,
        row: firstRow + position,
        run: this.worker.run,
        answered_at: clock.now(),
        key,
        model: `${CLASSIFIER_PREFIX}${job.distill?.embedder}@${this.certified.id}`,
        prompt_version: promptVersion,
        attempts: 0,
        cached: false,
        input_tokens: null,
        output_tokens: null,
        cost_usd: 0,
        latency_ms: null,
      },
    };
  }
}
