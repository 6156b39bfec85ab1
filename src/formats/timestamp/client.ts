// Asking timestamp authorities, with retries, a rate limit and fallback of their own.
import type { X509Certificate } from "node:crypto";
import type { Call } from "../../core/backend.js";
import { withDeadline } from "../../core/deadline.js";
import { KeyhingeError } from "../../core/errors.js";
import { type KeyhingeEvent, publish } from "../../core/events.js";
import type { SharedOptions } from "../../core/opened-with.js";
import { statusError } from "../../remote/failures.js";
import { Http } from "../../remote/http.js";
import { pause, Remote } from "../../remote/remote.js";
import { validityFault } from "../x509/certificate-fields.js";
import { readCertificates } from "../x509/certificate-input.js";
import type { SignedMessage } from "../x509/signer.js";
import { type Authority, readTimestampSource, type TimestampSource } from "./options.js";
import { createQuery, type Query, readReply, type Timestamp } from "./protocol.js";
import { authorityFault } from "./token.js";

const DEFAULT_TIMEOUT = 20_000;
const DEFAULT_RATE = 10;
const DEFAULT_RETRY = { attempts: 4, initialDelay: 500, maxDelay: 5000 };
const MAX_REPLY_BYTES = 1024 * 1024;
/** After this many timestamps in a row have failed there, the rest of a batch does not wait for an authority. */
const MAX_FAILURES_IN_A_ROW = 3;

/** When each origin may next be asked. Authorities count by address, so calls share this. */
const nextTurns = new Map<string, number>();

/** Timestamps the signatures of one call. */
export interface Timestamper {
  stamp(signed: SignedMessage, signal: AbortSignal | undefined): Promise<Timestamp>;
  close(): Promise<void>;
}

/** Checks the options. It makes no request. */
export async function openTimestamper(source: TimestampSource, shared: SharedOptions): Promise<Timestamper> {
  const options = readTimestampSource(source);
  const {
    authorities,
    timeout = DEFAULT_TIMEOUT,
    rate = DEFAULT_RATE,
    proxy = shared.proxy,
    ca = shared.ca,
  } = options;
  const roots = await readCertificates(options.roots, "timestamp roots");
  const emit = (event: KeyhingeEvent): void => publish(event, shared.onEvent);
  const retry = options.retry !== false && { ...DEFAULT_RETRY, ...options.retry };
  const remote = new Remote({ options: { retry, breaker: false }, emit });
  const http = new Http({ proxy, ca, allowInsecureHttp: true });
  const failures = new Map<Authority, { error: KeyhingeError; inARow: number }>();

  const ask = ({ url, headers }: Authority, query: Query, call: Call): Promise<Timestamp> =>
    remote.request(call, { endpoint: url.origin }, async (signal) => {
      await waitForTurn(url.origin, rate, call);
      const anonymous = !headers.authorization;
      const request = { url, method: "POST", headers, body: query.encoded, signal, anonymous };
      const reply = await http.request({ ...request, maxBytes: MAX_REPLY_BYTES });
      if (reply.status !== 200) throw statusError(reply, "The authority");
      return trusted(readReply(reply.body, query), roots);
    });

  return {
    async stamp({ signature, identity }, signal) {
      const query = createQuery(signature, identity.scheme.hash);
      const errors: [Authority, KeyhingeError][] = [];
      for (const authority of authorities) {
        const earlier = failures.get(authority);
        try {
          if (earlier && earlier.inARow >= MAX_FAILURES_IN_A_ROW) throw earlier.error;
          const timestamp = await withDeadline({ timeout, signal }, (call) => ask(authority, query, call));
          checkTime(timestamp, identity.certificate);
          failures.delete(authority);
          return timestamp;
        } catch (error) {
          if (!(error instanceof KeyhingeError) || error.code === "ABORTED") throw error;
          if (!failures.has(authority) && authority !== authorities.at(-1))
            emit({
              type: "warning",
              message: `${authority.name} gave no timestamp, so the next authority is tried. ${error.message}`,
            });
          failures.set(authority, { error, inARow: (failures.get(authority)?.inARow ?? 0) + 1 });
          errors.push([authority, error]);
        }
      }
      throw noTimestamp(errors);
    },
    close: () => http.close(),
  };
}

async function waitForTurn(origin: string, rate: number, call: Call): Promise<void> {
  const now = performance.now();
  const turn = Math.max(now, nextTurns.get(origin) ?? 0);
  nextTurns.set(origin, turn + 1000 / rate);
  // The wait is of our own making, so it does not count against the authority.
  if (turn > now) await call.withoutDeadline(() => pause(call, turn - now));
}

function trusted(timestamp: Timestamp, roots: X509Certificate[] | undefined): Timestamp {
  const fault = roots && authorityFault(timestamp, roots);
  if (fault) throw new KeyhingeError("INTEGRITY", `The timestamp is not trusted. ${fault}`);
  return timestamp;
}

/** Verifiers judge the certificate at this time, so one outside its dates spoils the signature for good. */
function checkTime({ time }: Timestamp, signer: X509Certificate): void {
  const fault = validityFault(signer, time);
  if (!fault) return;
  throw new KeyhingeError(
    "CERTIFICATE_MISMATCH",
    `Its time is ${time.toISOString()}, and the signer's certificate ${fault}. Check the clocks, or sign with a current certificate.`,
  );
}

function noTimestamp(errors: [Authority, KeyhingeError][]): KeyhingeError {
  const [, cause] = errors.at(-1) as [Authority, KeyhingeError];
  const details = errors.map(([{ name }, { message }]) => `${name}: ${message}`).join(" ");
  // A status such as 400 is the authority's refusal, not a fault in the caller's arguments.
  const code = cause.code === "INVALID_ARGUMENT" ? "UNAVAILABLE" : cause.code;
  const retryable = errors.some(([, error]) => error.retryable);
  return new KeyhingeError(code, `There is no signature, for lack of a timestamp. ${details}`, {
    cause,
    retryable,
  });
}
