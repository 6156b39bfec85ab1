// The conformance cases that a server is known to fail. One that starts to pass fails the run.
import type { Departures } from "../support/conformance.js";

export const DEPARTURES = {
  OpenBao: {},
  LocalStack: {},
  MiniStack: {},
} satisfies Record<string, Departures>;
