import { type ErrorCode, hasCode, KeyhingeError } from "../../src/core/errors.js";
import { printable } from "../../src/core/text.js";
import { statusError } from "../../src/remote/failures.js";
import { type HttpReply, jsonOf } from "../../src/remote/http.js";

const SERVICE = "Key Vault";
const MAX_DETAIL_LENGTH = 300;

/** An operation, by the name of the permission that it needs in an access policy. */
export type Permission =
  | `${"get" | "list" | "create" | "import" | "update" | "rotate"}`
  | `${"delete" | "recover" | "purge" | "backup" | "restore"}`
  | `${"sign" | "verify" | "encrypt" | "decrypt" | "wrapKey" | "unwrapKey"}`
  | `${"get" | "set"}rotationpolicy`
  | "certificates/get";

type Meaning = readonly [ErrorCode, nextStep: string];

const DISABLED: Meaning = ["KEY_DISABLED", "Enable it, or use another version."];
const OUTSIDE_DATES: Meaning = ["KEY_DISABLED", "Rotate the key, or change its dates."];
const NOT_PERMITTED: Meaning = ["UNSUPPORTED", "Add it to the key's operations, or use another key."];
const NETWORK_RULE: Meaning = [
  "PERMISSION_DENIED",
  "Allow this address in the vault's firewall, or use its private endpoint.",
];

/** Tried in order against the innermost code and the message together: Managed HSM often gives only a message. */
const MEANINGS: Readonly<Record<number, readonly (readonly [RegExp, Meaning])[]>> = {
  400: [
    [
      /are incompatible|invalid algorithm|algorithm .*not supported/i,
      ["UNSUPPORTED", "Use an algorithm that fits the key."],
    ],
    [/^NotSupported /, ["UNSUPPORTED", "Use a vault or Managed HSM that offers it."]],
    [/Key(Type|Size)NotSupported/, ["UNSUPPORTED", "Use another type, a Premium vault or a Managed HSM."]],
  ],
  403: [
    [/KeyDisabled|disabled key/i, DISABLED],
    [/KeyExpired|KeyNotYetValid|expired key|'not before'/i, OUTSIDE_DATES],
    [/KeyOperationForbidden|not permitted on this key/i, NOT_PERMITTED],
    [/ForbiddenBy(Firewall|Connection)/, NETWORK_RULE],
    [/associated with a certificate/i, ["UNSUPPORTED", "Renew or delete the certificate instead."]],
    [
      /purge protection|"purge" is not (allowed|enabled)/i,
      ["PERMISSION_DENIED", "The key stays recoverable until its retention period ends."],
    ],
    [
      /HardwareKeysNotSupported|HSM.*(standard|not allowed)/i,
      ["UNSUPPORTED", "Use a Premium vault, or leave hsm out."],
    ],
  ],
  409: [
    [
      /ObjectIsDeletedButRecoverable/,
      ["ALREADY_EXISTS", "Recover or purge the deleted key, or choose another name."],
    ],
  ],
};

const NEW_NAME: readonly Permission[] = ["create", "import", "restore"];

const conflicts = new WeakSet<object>();

/** Whether the service turned a request away because the key is being deleted, recovered or changed. */
export function isBusy(error: unknown): boolean {
  return hasCode(error, "UNAVAILABLE") && conflicts.has(error);
}

/** What a failed reply means. */
export function refusal(reply: HttpReply, permission: Permission): KeyhingeError {
  const { status } = reply;
  const { code, message, innererror } = Object(jsonOf(reply)?.error) as Record<string, unknown>;
  const inner = String(Object(innererror).code ?? "");
  const [line = ""] = (typeof message === "string" ? message : "").trim().split(/\r?\n/);
  const cause = { name: "RestError", message: line, code: inner || code, statusCode: status };
  const said = printable(line.slice(0, MAX_DETAIL_LENGTH)).replace(/\.$/, "") || `status ${status}`;
  const explain = ([meant, nextStep]: Meaning): KeyhingeError =>
    new KeyhingeError(meant, `${SERVICE} says: ${said}. ${nextStep}`, { cause, retryable: false });

  const known = MEANINGS[status]?.find(([pattern]) => pattern.test(`${inner || code} ${line}`));
  if (known) return explain(known[1]);
  if (status === 400 && (permission === "decrypt" || permission === "unwrapKey"))
    return explain(["DECRYPTION_FAILED", "Check the key, the version, the algorithm and the aad."]);
  if (status === 400 && permission === "restore")
    return explain([
      "INVALID_KEY_DATA",
      "Give the bytes of a backup from the same subscription and geography.",
    ]);
  if (status === 401)
    return explain([
      "UNAUTHENTICATED",
      "Check that the token is current, and is for this vault's tenant and cloud.",
    ]);
  if (status === 403) {
    const needed = permission.includes("/") ? permission : `keys/${permission}`;
    return explain([
      "PERMISSION_DENIED",
      `This needs the permission ${needed}: grant it by a role or an access policy.`,
    ]);
  }
  if (status === 404) {
    if (code) return new KeyhingeError("NOT_FOUND", notFound(permission), { cause });
    // Taken for a missing key, a proxy's own page would let create add a version to one that exists.
    return new KeyhingeError(
      "INVALID_CONFIG",
      `Something other than ${SERVICE} answered with status 404. Check the address, and any proxy on the way.`,
    );
  }
  // Waiting out a recovery, or another's create, would end in a new version of that key.
  if (status === 409 && NEW_NAME.includes(permission) && inner !== "ObjectIsBeingDeleted")
    return explain([
      "ALREADY_EXISTS",
      "The name is taken, perhaps by a deleted key. Purge that, or use another name.",
    ]);
  if (status === 409) {
    const busy = explain(["UNAVAILABLE", "Try again shortly."]);
    conflicts.add(busy);
    return busy;
  }
  return statusError(reply, SERVICE, line);
}

function notFound(permission: Permission): string {
  return permission === "recover" || permission === "purge"
    ? "The vault has no deleted key of this name. Check the name; a key must be deleted first."
    : "The vault has no such key or version. Check the name; a deleted key can be recovered.";
}

/** The error for a successful reply that makes no sense. It has no cause, which might quote a plaintext. */
export function malformedReply(): KeyhingeError {
  return new KeyhingeError(
    "INTEGRITY",
    `The reply is not what ${SERVICE} sends. Check the address, and any proxy on the way.`,
  );
}
