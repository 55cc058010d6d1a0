import { EXIT } from './exit.ts';

/**
 * `npx` and `npm run` forward a Ctrl-C that the terminal has delivered already. Two signals this close count as one.
 */
const ECHO_MS = 100;

/** Aborts on Ctrl-C or SIGTERM, so that the command can finish its calls in flight. A second signal exits at once. */
export function interruptSignal(onFirst: () => void): AbortSignal {
  const controller = new AbortController();
  let firstAt: number | undefined;
  const interrupt = (): void => {
    if (firstAt === undefined) {
      firstAt = Date.now();
      onFirst();
      controller.abort();
    } else if (Date.now() - firstAt > ECHO_MS) process.exit(EXIT.interrupted);
  };
  process.on('SIGINT', interrupt).on('SIGTERM', interrupt);
  return controller.signal;
}
