// How the gateway's function and the worker hand each other a batch. It is too large for an asynchronous invocation.
import type { Versioned } from '../../src/stores/documents.ts';

/** The worker's event. */
export interface Handover {
  /** A folder of this one POST, so that a batch that is sent again never gets an earlier reply. */
  folder: string;
  batchId: string;
  queryId: string;
  signature?: string;
  receivedAt: number;
}

/** Where a poll finds the latest POST of its batch. */
export interface LatestPost extends Versioned {
  folder: string;
}

export interface StoredReply extends Versioned {
  statusCode: number;
  body: string;
}

export const requestFile = (folder: string): string => `${folder}/request.json`;
export const replyFile = (folder: string): string => `${folder}/reply.json`;
