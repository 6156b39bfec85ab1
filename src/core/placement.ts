// Where a local signature runs. The thread pool is the only way to a second core, but the trip there and back
// doubles the time of an ES256 signature, and adds a sixth to an RS256 one.

/** Past this size, hashing alone would hold up the event loop. */
const MAX_MESSAGE_BYTES = 64 * 1024;

/** How long a loop of awaited calls may keep the event loop, in milliseconds. */
const MAX_TURN = 10;

/** Tens of microseconds, hundreds, or more. */
export type Cost = "quick" | "moderate" | "slow";

let underWay = 0;

/** When an operation first ended in this turn of the event loop. A call after that is one of a loop. */
let loopingSince: number | undefined;

/** Counts an operation in. */
export function begin(): void {
  underWay++;
}

/** Counts an operation out. */
export function end(): void {
  underWay--;
  if (loopingSince !== undefined) return;
  loopingSince = performance.now();
  process.nextTick(() => {
    loopingSince = undefined;
  });
}

/** Whether to run on this thread. A server's moderate calls arrive apart, and go to the pool so that they overlap. */
export function runsInPlace(cost: Cost, message: Uint8Array): boolean {
  if (underWay > 1 || cost === "slow" || message.length > MAX_MESSAGE_BYTES) return false;
  return loopingSince === undefined ? cost === "quick" : performance.now() - loopingSince < MAX_TURN;
}
