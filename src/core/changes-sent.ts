// A failure that would be retryable is not, once a request that must not happen twice may have arrived.
import type { Call } from "./backend.js";
import { KeyhingeError } from "./errors.js";

const unrefused = new WeakMap<Call, number>();

/** Counts such a request as it is sent, and takes it back once the service has refused it. */
export function countChange(call: Call, step: 1 | -1): void {
  unrefused.set(call, (unrefused.get(call) ?? 0) + step);
}

/** Whether a call has sent such a request that worked, or may have. */
export function hasUnrefusedChange(call: Call): boolean {
  return (unrefused.get(call) ?? 0) > 0;
}

/** The same failure, with the advice to look first. */
export function notToBeRepeated({ code, message, cause }: KeyhingeError): KeyhingeError {
  const advice = "The request may have taken effect, so it was not sent again. Check before you repeat it.";
  return new KeyhingeError(code, `${message} ${advice}`, { cause, retryable: false });
}
