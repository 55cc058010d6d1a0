import type { Certificate } from '../../distill/certify.ts';
import type { StoredClassifier } from '../../distill/classifier.ts';
import { metadataFolder, type PartId, runFile } from '../../output/layout.ts';
import type { Versioned } from '../../stores/documents.ts';
import { joinUri } from '../../stores/uri.ts';
import type { RunRequest } from '../request.ts';
import { type Plan, versionFolder } from '../work-files.ts';

interface StoredCertified {
  classifier: StoredClassifier;
  certificate: Certificate;
}

/** The job's latest classifier, which its next run audits. */
export interface LatestClassifier extends Versioned, StoredCertified {}

/** How a run answers its rows. It is written once, so that a resume goes on with the same classifier. */
export interface RunDecision extends Versioned {
  /** The versions of the sources that were sampled. If a resume has any other, the decision is made again. */
  versions: string[];
  audit?: 'passed' | 'failed';
  /** Why the large model answers every row, if it does. */
  reason?: string;
  certified?: StoredCertified & {
    /** Names the classifier in `meta.model`. */
    id: string;
    /** By key, the routes of rows that were embedded for training, and of sampled rows that failed. */
    routes: Record<string, Route>;
  };
  /** What the large model costs for a sampled row, in the job's mode. */
  rowUsd: number | null;
}

/** Who answers a row: an index into the classifier's answers, or `TO_MODEL` for the large model. */
export type Route = number;
export const TO_MODEL: Route = -1;

/** The routes of a chunk's first rows, or of all. They are kept so that no resume or pass of a batch embeds again. */
export interface ChunkRoutes extends Versioned {
  classifier: string;
  threshold: number;
  routes: Route[];
}

export const decisionFile = ({ out }: RunRequest, { run }: Plan): string => runFile(out, run, 'distill.json');
export const classifierFile = ({ out }: RunRequest, { promptVersion }: Plan): string =>
  metadataFolder(out, 'classifiers', `${promptVersion}.json`);
export const sampleFile = (request: RunRequest, first: PartId): string =>
  joinUri(versionFolder(request, first), 'distill.sample');
