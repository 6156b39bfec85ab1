// Vault has no error codes, and answers many mistakes of the caller with 500, so its words are matched.
import { type ErrorCode, KeyhingeError } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import { statusError } from "../../src/remote/failures.js";
import type { VaultReply, VaultRequest } from "./wire.js";

const MAX_DETAIL_LENGTH = 500;

/** Shorter values are settings, and hiding them would garble the server's words. */
const MIN_SECRET_LENGTH = 8;
const SECRET_FIELDS = ["plaintext", "input", "associated_data", "backup", "role_id", "secret_id", "jwt"];

/** Sent as the type of a key that `encrypt` would otherwise create, so that Vault refuses to. */
export const NO_SUCH_TYPE = "never-create";

const NO_KEY = "There is no such key. Check its name, the mount and the namespace.";
const cannotDecrypt = (reason: string): string =>
  `The ciphertext cannot be decrypted. ${reason} Check the key and the aad, and that the data is whole.`;

const MEANINGS: readonly (readonly [words: RegExp, code: ErrorCode, message: string])[] = [
  [new RegExp(`unknown key type ${NO_SUCH_TYPE}`), "NOT_FOUND", NO_KEY],
  [
    /no handler for route/,
    "NOT_FOUND",
    "Nothing is mounted there. Check the mount and the namespace, or run vault secrets enable transit.",
  ],
  [/namespace.* not found/, "NOT_FOUND", "There is no such namespace. Check its path."],
  [/soft-deleted/, "NOT_FOUND", "The key is deleted. Recover it through an openbao:// URI to use it."],
  [/key (\S+ )?not found|no existing key|delete key; not found/, "NOT_FOUND", NO_KEY],
  [/already exists|with an existing key/, "ALREADY_EXISTS", "A key has this name. Choose another."],
  [
    /too old|less than the minimum/,
    "KEY_DISABLED",
    "The version is retired. Use a newer one, or lower the key's min_encryption_version or min_decryption_version.",
  ],
  [
    /invalid ciphertext|authentication failed|failed to RSA decrypt/,
    "DECRYPTION_FAILED",
    cannotDecrypt("The key does not open it."),
  ],
  [
    /higher than the latest|too new|version does not exist|no such key version|invalid key version/,
    "NOT_FOUND",
    "The key has no such version. Leave version out to use the latest.",
  ],
  [/missing 'context'/, "INVALID_CONFIG", "The key is derived. Add context=BASE64 to the URI."],
  [
    /disallowed on the policy/,
    "UNSUPPORTED",
    "The key may not leave the server. Create it with exportable, or set its exportable and allow_plaintext_backup, which cannot be undone.",
  ],
  [
    /not support|non-AEAD|does not allow rotation|private (part|counterpart)|unsupported (path|operation)/,
    "UNSUPPORTED",
    "The key or the server cannot do this. Check the key's type, and that the mount is Transit.",
  ],
  [/message too long/, "LIMIT_EXCEEDED", "The plaintext is too long for the key. Use keyhinge/envelope."],
  [/exceeds|too large|too many/, "LIMIT_EXCEEDED", "The request passes a limit of the server. Send less."],
];

/** What a 500 says when the server itself is in trouble. A refusal by the engine is listed under `errors occurred`. */
const OUTAGE = /internal error|storage|connection|leader|active|sealed|time(d )?out|deadline|cancel/i;
const FROM_ENGINE = /errors? occurred/;

/** The error for a reply that is no success. */
export function errorOf(reply: VaultReply, request: VaultRequest): KeyhingeError {
  const { status } = reply;
  const raw = wordsOf(reply);
  const words = withoutSecrets(raw, request)
    .replace(/^\d+ errors? occurred:|\* /g, "")
    .replace(/\s+/g, " ")
    .trim();
  if (status === 403) return denial(request);
  // A replica that lags behind the token or the write.
  if (status === 412) return statusError({ ...reply, status: 503 }, "Vault's replica", words);
  if (![400, 404, 405, 500].includes(status)) return statusError(reply, "Vault", words);

  const known = explain(words);
  if (known) return known;
  if (status === 404 && reply.body) return new KeyhingeError("NOT_FOUND", NO_KEY);
  const lasting = status === 500 && FROM_ENGINE.test(raw) && !OUTAGE.test(words);
  return lasting ? refusal(words) : statusError(reply, "Vault", words);
}

/** Whether the mount was reached and has no such key. */
export function isMissingKey(error: unknown): boolean {
  return error instanceof KeyhingeError && error.message === NO_KEY;
}

/** The error for one item of a batch. */
export function itemError(words: string): KeyhingeError {
  return explain(words) ?? refusal(words);
}

/** The error for bytes that no version opens. `reason` is a sentence. */
export function undecryptable(reason: string): KeyhingeError {
  return new KeyhingeError("DECRYPTION_FAILED", cannotDecrypt(reason));
}

/** The error for a successful reply that lacks what Transit would send. */
export function strangeReply(): KeyhingeError {
  const message = "The reply is not Transit's. Check the address, and that the mount is a Transit engine.";
  return new KeyhingeError("INTEGRITY", message);
}

function explain(words: string): KeyhingeError | undefined {
  const [, code, message] = MEANINGS.find(([pattern]) => pattern.test(words)) ?? [];
  if (!code || !message) return undefined;
  const said = code === "UNSUPPORTED" || code === "LIMIT_EXCEEDED" ? ` Vault said: ${shown(words)}` : "";
  return new KeyhingeError(code, message + said, { cause: new Error(shown(words)) });
}

function refusal(words: string): KeyhingeError {
  return new KeyhingeError("INVALID_ARGUMENT", `Vault refused: ${shown(words)}. Check the arguments.`);
}

function denial({ method, path, capability }: VaultRequest): KeyhingeError {
  const needed = capability ?? { GET: "read", POST: "update", DELETE: "delete" }[method];
  const route = path.replace(/\?.*/, "");
  const typo = /\/encrypt\/[^/]+$/.test(route) ? " Vault also answers so if there is no such key." : "";
  return new KeyhingeError(
    "PERMISSION_DENIED",
    `The token's policies do not allow this. Grant "${needed}" on the path "${route}".${typo}`,
  );
}

function wordsOf({ body }: VaultReply): string {
  const errors = body?.errors;
  return Array.isArray(errors) ? errors.filter((entry) => typeof entry === "string").join("; ") : "";
}

/** A gateway, or an auth method's own backend, may repeat the request in its error. */
function withoutSecrets(words: string, { token, body }: VaultRequest): string {
  return [token, ...SECRET_FIELDS.map((field) => body?.[field])]
    .filter((value): value is string => typeof value === "string" && value.length >= MIN_SECRET_LENGTH)
    .reduce((text, secret) => text.replaceAll(secret, "[redacted]"), words)
    .slice(0, MAX_DETAIL_LENGTH);
}

const shown = (words: string): string => printable(words.slice(0, MAX_DETAIL_LENGTH));
