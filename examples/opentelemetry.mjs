// Turns keyhinge's events into OpenTelemetry spans and metrics. Call it once, after starting your SDK.
import { subscribe } from "node:diagnostics_channel";
import { metrics, SpanKind, SpanStatusCode, trace } from "@opentelemetry/api";

/** Observes every provider in the process. */
export function instrumentKeyhinge() {
  const tracer = trace.getTracer("keyhinge");
  const meter = metrics.getMeter("keyhinge");
  const durations = meter.createHistogram("keyhinge.operation.duration", { unit: "s" });
  const breakerChanges = meter.createCounter("keyhinge.breaker.changes");

  // The event is published in the caller's async context, so the span gets the caller's span as its parent.
  subscribe("keyhinge:operation", ({ key, version, operation, outcome, attempts, duration }) => {
    const attributes = { "keyhinge.key": key, "keyhinge.operation": operation, "keyhinge.outcome": outcome };
    const span = tracer.startSpan(`keyhinge ${operation}`, {
      kind: attempts > 0 ? SpanKind.CLIENT : SpanKind.INTERNAL,
      startTime: Date.now() - duration,
      attributes: { ...attributes, "keyhinge.version": version, "keyhinge.attempts": attempts },
    });
    if (outcome !== "ok") span.setStatus({ code: SpanStatusCode.ERROR, message: outcome });
    span.end();
    durations.record(duration / 1000, attributes);
  });

  subscribe("keyhinge:breaker", ({ endpoint, state }) => {
    breakerChanges.add(1, { "keyhinge.endpoint": endpoint, "keyhinge.breaker.state": state });
  });
}
