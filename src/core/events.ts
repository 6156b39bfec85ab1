import { channel } from "node:diagnostics_channel";
import type { ErrorCode } from "./errors.js";

/** An operation ended. Published on the channel `keyhinge:operation`. */
export interface OperationEvent {
  type: "operation";
  /** The key's URI, or for `list` the provider's. */
  key: string;
  version: string | undefined;
  /** The name of the method that was called. */
  operation: string;
  outcome: "ok" | ErrorCode;
  /** Requests sent, retries included; 0 for work done in the process. */
  attempts: number;
  /** Milliseconds. */
  duration: number;
}

/** An endpoint's circuit breaker changed state. Published on the channel `keyhinge:breaker`. */
export interface BreakerEvent {
  type: "breaker";
  endpoint: string;
  state: "closed" | "open" | "half-open";
}

/** Something worked, but deserves a look. Published on the channel `keyhinge:warning`. */
export interface WarningEvent {
  type: "warning";
  message: string;
}

/** What `onEvent` receives. No event holds a secret or a plaintext. */
export type KeyhingeEvent = OperationEvent | BreakerEvent | WarningEvent;

const CHANNELS = {
  operation: channel("keyhinge:operation"),
  breaker: channel("keyhinge:breaker"),
  warning: channel("keyhinge:warning"),
};

/** Whether anybody subscribes to operations, so that unheard events need not be built. */
export function operationsHaveSubscribers(): boolean {
  return CHANNELS.operation.hasSubscribers;
}

/** Sends an event to its channel and to `onEvent`. A failing listener never fails the operation. */
export function publish(
  event: KeyhingeEvent,
  onEvent: ((event: KeyhingeEvent) => unknown) | undefined,
): void {
  CHANNELS[event.type].publish(event);
  try {
    const result = onEvent?.(event);
    if (result instanceof Promise) result.catch(() => {});
  } catch {
    // The signature is made, or the key rotated, whatever the listener thinks of it.
  }
}
