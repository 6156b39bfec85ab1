import { Deadline } from "../../core/deadline.js";

/** How long one may be silent before the next is asked too, in milliseconds. */
const PATIENCE = 2000;

/**
 * Asks each in turn until one has an answer, then cancels the rest. A healthy first one is the only one
 * asked, and one that hangs does not cost its whole deadline.
 */
export async function firstAnswer<Asked, Answer>(
  all: Iterable<Asked>,
  ask: (one: Asked, signal: AbortSignal) => Promise<Answer | undefined>,
  callerSignal: AbortSignal | undefined,
): Promise<Answer | undefined> {
  const waiting = [...all];
  const over = new AbortController();
  let timer: NodeJS.Timeout | undefined;
  let running = 0;
  const race = (): Promise<Answer | undefined> =>
    new Promise((resolve, reject) => {
      const askNext = (): void => {
        clearTimeout(timer);
        const next = over.signal.aborted ? undefined : waiting.shift();
        if (next === undefined) {
          if (running === 0) resolve(undefined);
          return;
        }
        running++;
        timer = setTimeout(askNext, PATIENCE);
        ask(next, over.signal).then((answer) => {
          running--;
          if (answer === undefined) askNext();
          else resolve(answer);
        }, reject);
      };
      askNext();
    });
  try {
    return await new Deadline(Infinity, callerSignal).run(race);
  } finally {
    clearTimeout(timer);
    over.abort();
  }
}
