import { EXIT } from './exit.ts';

/** `npx` and `npm run` pass on a Ctrl-C that the terminal has delivered already. */
const ECHO_MS = 100;

/** Aborts on Ctrl-C or SIGTERM, so that the command can drain. A second one exits at once. */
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
