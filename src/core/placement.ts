// Where a local signature runs. The thread pool is the only way to a second core, but the trip there and back
// doubles the time of an ES256 signature, and adds a sixth to an RS256 one.

/** Past this size, hashing alone would hold up the event loop. */
const MAX_MESSAGE_BYTES = 64 * 1024;

/** How long a loop of awaited calls may keep the event loop, in milliseconds. */
const MAX_TURN = 25;

/** Tens of microseconds, hundreds, or more. */
export type Cost = "quick" | "moderate" | "slow";

/** An operation of `node:crypto`: with a callback it runs in the pool, and without one it gives its result. */
type Operation<Result> = (done?: (error: Error | null, result: Result) => void) => Result | undefined;

const SETTLED = Promise.resolve();

let underWay = 0;

/** When an operation first ended in this turn of the event loop. A call after that is one of a loop. */
let loopingSince: number | undefined;

/** Runs an operation on this thread or in the pool, whichever is better for the load. */
export function place<Result>(
  cost: Cost,
  message: Uint8Array,
  operation: Operation<Result>,
): Promise<Result> {
  if (++underWay > 1 || cost === "slow" || message.length > MAX_MESSAGE_BYTES) return inPool(operation);
  // The wait lets the other calls that began in this turn be counted.
  return SETTLED.then(() => {
    if (underWay > 1 || !staysHere(cost)) return inPool(operation);
    try {
      return operation() as Result;
    } finally {
      endAlone();
    }
  });
}

/** A server's moderate calls arrive apart, and go to the pool so that they can overlap. */
function staysHere(cost: Cost): boolean {
  return loopingSince === undefined ? cost === "quick" : performance.now() - loopingSince < MAX_TURN;
}

function inPool<Result>(operation: Operation<Result>): Promise<Result> {
  return new Promise((resolve, reject) => {
    const done = (error: unknown, result?: Result): void => {
      if (error) reject(error);
      else resolve(result as Result);
      if (underWay > 1) underWay--;
      else endAlone();
    };
    try {
      operation(done);
    } catch (error) {
      done(error);
    }
  });
}

function endAlone(): void {
  underWay--;
  if (loopingSince !== undefined) return;
  loopingSince = performance.now();
  // From a microtask, this runs once all of them have.
  queueMicrotask(() =>
    process.nextTick(() => {
      loopingSince = undefined;
    }),
  );
}
