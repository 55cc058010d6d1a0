import { deserialize, serialize } from 'node:v8';
import { pricingFor } from '../../budget/pricing.ts';
import { Classifier } from '../../distill/classifier.ts';
import { type DistillDecision, decide, tooFewRows } from '../../distill/decide.ts';
import { questionOf } from '../../distill/question.ts';
import { hasEnoughRows } from '../../distill/sizes.ts';
import { formatDollars } from '../../format.ts';
import { digest } from '../../hash.ts';
import { readDocument, updateDocument, writeDocument } from '../../stores/documents.ts';
import type { Context } from '../../worker/context.ts';
import type { Worker } from '../../worker/worker.ts';
import { openPointer } from '../open-chunk.ts';
import type { ChunkPointer, RunRequest } from '../request.ts';
import type { Plan } from '../work-files.ts';
import { type Draw, drawFrom, newDraw, rowsWithRequests } from './draw.ts';
import {
  classifierFile,
  decisionFile,
  type LatestClassifier,
  type RunDecision,
  sampleFile,
  TO_MODEL,
} from './files.ts';
import { LiveTeacher, Stopped } from './live-teacher.ts';
import { routeOf } from './router.ts';
import { noteSpend } from './spend.ts';

/**
 * The routes of the training pool are stored, so that its rows are not embedded twice. That is not worth it if the
 * input is more than this many times as large as the pool.
 */
const ROWS_PER_POOL_ROW = 20;

export interface Distilling {
  context: Context;
  worker: Worker;
  request: RunRequest;
  plan: Plan;
  pointers: ChunkPointer[];
}

/** What a stopped worker leaves the next. Losing it costs some embeddings, and no answer. */
interface Sampled {
  /** A hash of the chunks that it is drawn from. */
  of: string;
  draw: Draw;
  vectors: Map<string, Float32Array>;
  rounds: string[][];
}

type Outcome = Omit<RunDecision, 'format' | 'versions'>;

/** Whether the decision was made on a sample of all the versions that these chunks belong to. */
export function covers(decision: RunDecision | undefined, pointers: ChunkPointer[]): decision is RunDecision {
  const versions = new Set(decision?.versions);
  return decision !== undefined && pointers.every(({ version }) => versions.has(version));
}

/** Samples the run's rows, audits or trains a classifier, and stores the decision. False if the worker stopped first. */
export async function prepare(distilling: Distilling): Promise<boolean> {
  const { context, request, plan, pointers } = distilling;
  const { objects, job } = context;
  const latest = await readDocument<LatestClassifier>(objects, classifierFile(request, plan));
  const rows = pointers.reduce((sum, pointer) => sum + (pointer.rows ?? 0), 0);
  const outcome = hasEnoughRows(rows, questionOf(job).agreement, latest !== undefined)
    ? await sampleAndDecide(distilling, latest)
    : { reason: tooFewRows(rows), rowUsd: null };
  if (!outcome) return false;

  const versions = [...new Set(pointers.map(({ version }) => version))];
  // A twin of this run may have decided first.
  const { certified, audit } = await updateDocument<RunDecision>(objects, decisionFile(request, plan), (stored) =>
    covers(stored, pointers) ? stored : { format: 1, versions, ...outcome },
  );
  // A classifier that has passed keeps its first certificate, so that audits cannot lower the bar a little at a time.
  if (certified && audit !== 'passed') {
    const { classifier, certificate } = certified;
    if (JSON.stringify(classifier) !== JSON.stringify(latest?.classifier))
      await writeDocument<LatestClassifier>(objects, classifierFile(request, plan), {
        format: 1,
        classifier,
        certificate,
      });
  }
  await objects.remove([sampleFile(request, pointers[0] as ChunkPointer)]);
  return true;
}

async function sampleAndDecide(distilling: Distilling, latest?: LatestClassifier): Promise<Outcome | undefined> {
  const { context, worker, request, plan, pointers } = distilling;
  const sampled = await readSampled(distilling);
  const { draw, vectors, rounds } = sampled;
  const teacher = new LiveTeacher(context, worker, vectors, rounds);
  try {
    await finishDraw(distilling, draw);
    const sample = { rows: rowsWithRequests(draw), pool: draw.pool.rows, check: draw.check.rows };
    const earlier = latest && { ...latest, classifier: Classifier.from(latest.classifier) };
    const decision = await decide(teacher, questionOf(context.job), sample, earlier);
    const pricing = await pricingFor(context.job, worker.endpoint.task, context.job.mode);
    return outcomeOf(decision, sample.rows, pricing.costOf(teacher.usage), teacher);
  } catch (error) {
    if (!(error instanceof Stopped)) throw error;
    await context.objects.put(sampleFile(request, pointers[0] as ChunkPointer), serialize(sampled));
    return undefined;
  } finally {
    await noteSpend(context, plan.run, teacher.embedder.takeSpend(), teacher.spend);
  }
}

async function readSampled({ context, request, pointers }: Distilling): Promise<Sampled> {
  const of = digest(pointers.map(({ version, chunk }) => `${version}-${chunk}`).join(), 16);
  const stored = await context.objects.get(sampleFile(request, pointers[0] as ChunkPointer));
  try {
    const sampled: Sampled | undefined = stored && deserialize(stored.bytes);
    if (sampled?.of === of) return sampled;
  } catch {
    // A newer Node wrote it. Drawing again gives the same rows.
  }
  return { of, draw: newDraw(questionOf(context.job)), vectors: new Map(), rounds: [] };
}

async function finishDraw({ context, worker, request, plan, pointers }: Distilling, draw: Draw): Promise<void> {
  const { task } = worker.endpoint;
  for (const pointer of pointers.slice(draw.chunks)) {
    if (worker.stop.reason) throw new Stopped();
    const opened = await openPointer(context, task, request, plan, pointer);
    // The version stays out of the seed, so that another `agreement` or `embedder` finds its samples in the ledger.
    if (opened) await drawFrom(draw, task, opened.batch, `${plan.outputId} ${pointer.source} ${pointer.chunk}`);
    draw.chunks++;
  }
}

function outcomeOf(decision: DistillDecision, rows: number, rowUsd: number | null, teacher: LiveTeacher): Outcome {
  const { audit } = decision;
  if ('reason' in decision) return { audit, reason: decision.reason, rowUsd };
  const { certificate, predictions = new Map() } = decision;
  const embeddingUsd = teacher.embedder.usdPerText;
  const savedUsd = (rowUsd ?? 0) * certificate.coverage;
  if (rowUsd && embeddingUsd && savedUsd <= embeddingUsd) {
    const [costs, saves] = [embeddingUsd, savedUsd].map((usd) => formatDollars(1000 * usd));
    return { audit, reason: `embedding 1,000 rows costs ${costs}, and the classifier would save ${saves}`, rowUsd };
  }
  const classifier = decision.classifier.store();
  const kept = rows <= ROWS_PER_POOL_ROW * predictions.size ? [...predictions] : [];
  const routes = Object.fromEntries(kept.map(([key, prediction]) => [key, routeOf(prediction, certificate)]));
  // A failure that cost nothing is not in the ledger, so nothing else would keep the classifier from that row.
  for (const key of teacher.failed) routes[key] = TO_MODEL;
  return { audit, certified: { id: digest(JSON.stringify(classifier), 8), classifier, certificate, routes }, rowUsd };
}
