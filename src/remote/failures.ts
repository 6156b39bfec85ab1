import { type ErrorCode, KeyhingeError } from "../core/errors.js";
import { printable } from "../core/text.js";

const NOT_CONNECTED = ["ECONNREFUSED", "EAI_AGAIN", "UND_ERR_CONNECT_TIMEOUT"];
const UNTRUSTED = /CERT|UNABLE_TO_(GET|VERIFY)|SELF_SIGNED|INVALID_CA|INVALID_PURPOSE|PATH_LENGTH/;
const MAX_DETAIL_LENGTH = 500;

type Reason = { code?: unknown; syscall?: unknown; message?: unknown; cause?: unknown };

function reasonsOf(error: unknown): Reason[] {
  const reasons: Reason[] = [];
  for (let at = error as Reason | undefined; at && reasons.length < 8; at = at.cause as Reason)
    reasons.push(at);
  return reasons;
}

/** Whether a failure came before any byte of the request could have arrived. */
export function neverConnected(error: unknown): boolean {
  return reasonsOf(error).some(
    ({ code, syscall }) => syscall === "connect" || NOT_CONNECTED.includes(code as string),
  );
}

/** Explains a failure below HTTP: of the name, the proxy, the connection or TLS. */
export function connectionError(cause: unknown, origin: string, proxy?: URL): KeyhingeError {
  if (cause instanceof KeyhingeError) return cause;
  const reasons = reasonsOf(cause);
  const code = String(reasons.findLast((reason) => typeof reason.code === "string")?.code ?? "no code");
  const route = proxy ? `${origin} through the proxy ${proxy.host}` : origin;
  const lasting = (message: string): KeyhingeError =>
    new KeyhingeError("UNAVAILABLE", message, { cause, retryable: false });

  if (code === "ERR_TLS_CERT_ALTNAME_INVALID") {
    return lasting(`The TLS certificate of ${route} is for another host name. Use the name that it holds.`);
  }
  if (code === "CERT_HAS_EXPIRED" || code === "CERT_NOT_YET_VALID") {
    return lasting(
      `The TLS certificate of ${route} is outside its dates. Check this clock, or have it renewed.`,
    );
  }
  if (/^ERR_(SSL|TLS)_|^EPROTO$/.test(code)) {
    return lasting(
      `TLS with ${route} failed (${code}). Check that the port speaks HTTPS, and any client certificate.`,
    );
  }
  if (UNTRUSTED.test(code)) {
    return lasting(
      `The TLS certificate of ${route} is not trusted (${code}). If a private CA issued it, name the CA's PEM file in KEYHINGE_CA_FILE, or pass the ca option.`,
    );
  }
  if (code === "ENOTFOUND") {
    return lasting(`No address was found for ${route}. Check the host name, or set HTTPS_PROXY.`);
  }
  const refusal = reasons.map(({ message }) => /^Proxy \D+(\d{3})/.exec(String(message))?.[1]).find(Boolean);
  if (proxy && refusal && Number(refusal) < 500) {
    return lasting(
      `The proxy ${proxy.host} refused ${origin} with status ${refusal}. Check the credentials in its URL, or add the host to NO_PROXY.`,
    );
  }
  if (code === "UND_ERR_INVALID_ARG") {
    const message = "A token or name holds a character that HTTP cannot carry. Look for a stray line break.";
    return new KeyhingeError("INVALID_CONFIG", message);
  }
  const message = neverConnected(cause)
    ? `Could not connect to ${route} (${code}). Check the address, and that the service is running.`
    : `The connection to ${route} broke (${code}). Try again.`;
  return new KeyhingeError("UNAVAILABLE", message, { cause });
}

const STATUSES: Readonly<Record<number, readonly [ErrorCode, nextStep: string]>> = {
  401: ["UNAUTHENTICATED", "Check the credentials."],
  403: ["PERMISSION_DENIED", "Check what this identity is allowed."],
  404: ["NOT_FOUND", "Check the URI."],
  407: ["INVALID_CONFIG", "Check the credentials in the proxy's URL."],
  408: ["UNAVAILABLE", "Try again later."],
  413: ["LIMIT_EXCEEDED", "Send less."],
  429: ["THROTTLED", "Lower the concurrency, or raise the service's quota."],
  501: ["UNSUPPORTED", "Check that the service has this operation."],
};

/** What an HTTP status means where the service says nothing more exact. `detail` must hold no secret. */
export function statusError(
  reply: { readonly status: number; readonly headers: Readonly<Record<string, string | undefined>> },
  service: string,
  detail = "",
): KeyhingeError {
  const { status, headers } = reply;
  const [code, nextStep] =
    STATUSES[status] ??
    (status >= 500
      ? ["UNAVAILABLE", "Try again later."]
      : ["INVALID_ARGUMENT", "Check the arguments and the URI."]);
  const said = detail ? `: ${printable(detail.slice(0, MAX_DETAIL_LENGTH)).replace(/\.$/, "")}` : "";
  const message = `${service} answered with status ${status}${said}. ${nextStep}`;
  return new KeyhingeError(code, message, { retryAfter: retryAfterOf(headers) });
}

/** The wait that a reply's lower-case headers ask for, in milliseconds. */
export function retryAfterOf(headers: Readonly<Record<string, string | undefined>>): number | undefined {
  const exact = headers["retry-after-ms"] ?? headers["x-ms-retry-after-ms"];
  if (exact && /^\d+$/.test(exact)) return Number(exact);
  const asked = headers["retry-after"]?.trim();
  if (!asked) return undefined;
  if (/^\d+(\.\d+)?$/.test(asked)) return Number(asked) * 1000;
  // The service's own clock is the one that its date is right by.
  const wait = Date.parse(asked) - (Date.parse(headers.date ?? "") || Date.now());
  return Number.isNaN(wait) ? undefined : Math.max(0, wait);
}
