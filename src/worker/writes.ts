import { parseDocument, type Versioned } from '../stores/documents.ts';
import type { Ledger } from '../stores/ledger.ts';
import { failed } from '../tasks/outcomes.ts';
import type { Call, Task } from '../tasks/task.ts';

/** Kept in the ledger beside a write's key. `run` is the one that sent it, or null once it is known to have been refused. */
interface SentMark extends Versioned {
  run: string | null;
}

const LOST =
  'rowcall stopped before it had recorded the reply. The request may have been acted on; http.idempotent allows a retry';

/**
 * Makes a task's writes survive a kill. Each is marked as sent before it goes out, so whoever next claims its key
 * finds the mark, and records an `unconfirmed` error in place of sending it again. Only `--retry-failed` overrides that.
 */
export function neverRepeating(task: Task, ledger: Ledger, run: string): Task {
  if (!task.writes) return task;
  return {
    ...task,
    async call(calls, signal, onLateSend) {
      const { key, retryFailure } = calls[0] as Call & { retryFailure?: boolean };
      const markKey = `sent:${key}`;
      const mark = (by: string | null): Promise<void> =>
        ledger.record(markKey, JSON.stringify({ format: 1, run: by } satisfies SentMark));

      const [stored] = await ledger.lookUp([markKey]);
      const sentBy = stored === undefined ? null : parseDocument<SentMark>(stored, 'A ledger entry').run;
      if (sentBy !== null && (sentBy === run || !retryFailure)) return { ...failed('unconfirmed', LOST), billed: true };

      await mark(run);
      onLateSend?.();
      const reply = await task.call(calls, signal);
      const mayBeAccepted = reply.outcome === 'answered' || (reply.outcome === 'failed' && reply.billed);
      if (!mayBeAccepted) await mark(null);
      return reply;
    },
  };
}
