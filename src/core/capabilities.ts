import type { Backend } from "./backend.js";
import type { Capabilities, Operation } from "./types.js";

const MAX_INPUT_BYTES = 64 * 1024 * 1024;

const ALWAYS: readonly Operation[] = ["verify", "info", "versions", "publicKey", "certificates"];
const OWN_METHOD = [
  "sign",
  "list",
  "create",
  "import",
  "rotate",
  "update",
  "delete",
  "recover",
  "purge",
  "backup",
  "restore",
] as const;

/** A backend's capabilities. Operations follow from its methods, so the two cannot drift apart. */
export function capabilitiesOf(backend: Backend): Capabilities {
  const { keyTypes, settings = [], changes = [], secretKeyVersions = true, limits } = backend.capabilities;
  const ciphers: Operation[] = backend.decrypt ? ["encrypt", "decrypt", "wrap", "unwrap"] : [];
  return Object.freeze({
    operations: Object.freeze([...OWN_METHOD.filter((method) => backend[method]), ...ciphers, ...ALWAYS]),
    keyTypes: Object.freeze([...keyTypes]),
    settings: Object.freeze([...settings]),
    changes: Object.freeze([...changes]),
    secretKeyVersions,
    limits: Object.freeze({
      minPlaintextBytes: 0,
      maxPlaintextBytes: MAX_INPUT_BYTES,
      maxMessageBytes: MAX_INPUT_BYTES,
      ...limits,
    }),
  });
}
