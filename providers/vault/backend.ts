import { ALGORITHMS } from "../../src/core/algorithms.js";
import type { Backend } from "../../src/core/backend.js";
import { KEY_TYPES } from "../../src/core/key-types.js";
import { Turns } from "../../src/remote/turns.js";
import { decrypt, encrypt } from "./ciphers.js";
import { describeVersion } from "./keys.js";
import * as lifecycle from "./lifecycle.js";
import { certificates, list, versions } from "./reading.js";
import { sign, signMany, verify } from "./signing.js";
import type { Transit } from "./transit.js";
import { frame } from "./wire.js";

/** A JSON string may have 1 MiB, and the longest plaintext's ciphertext must fit in one to come back. */
const MAX_INPUT_BYTES = 767 * 1024;

/** Transit's operations. `recoverable` says that the server is OpenBao, which can undo a deletion. */
export function transitOperations(
  transit: Transit,
  recoverable: boolean,
): Omit<Backend<never>, "uri" | "keyUri"> {
  const turns = new Turns();
  const deletion: Partial<Backend<never>> = recoverable
    ? {
        delete: (name, call) => lifecycle.softDelete(transit, name, call),
        recover: (name, call) => lifecycle.recover(transit, name, call),
        purge: (name, call) => lifecycle.purge(transit, name, call),
      }
    : { delete: (name, call) => lifecycle.destroy(transit, name, call) };
  return {
    capabilities: {
      keyTypes: KEY_TYPES.filter((type) => type !== "ec-secp256k1"),
      settings: ["exportable", "rotationPeriod"],
      changes: ["rotationPeriod"],
      limits: { maxPlaintextBytes: MAX_INPUT_BYTES, maxMessageBytes: MAX_INPUT_BYTES },
    },
    traits: {
      findsVersion: () => true,
      // A signature shows the key's type, so signing needs no read. Any key makes a MAC, and has one cipher.
      ignoresAlgorithm: (algorithm) => !ALGORITHMS[algorithm].asymmetric || transit.context !== undefined,
      // Decryption uses the key's own cipher, and its result names none.
      assumedAlgorithm: { decrypt: "A256GCM" },
      frameCiphertext: (ciphertext, version) => Buffer.from(frame(ciphertext, version)),
    },
    describe: async ({ name, version }, call) =>
      describeVersion(await transit.readForUse(call, name), version),
    versions: (name, _cursor, call) => versions(transit, name, call),
    list: (request, call) => list(transit, request, call),
    certificates: (ref, call) => certificates(transit, ref, call),
    sign: (request, data, call) => sign(transit, request, data, call),
    signMany: (request, all, call) => signMany(transit, request, all, call),
    verify: (request, data, signature, call) => verify(transit, request, data, signature, call),
    encrypt: (request, plaintext, call) => encrypt(transit, request, plaintext, call),
    decrypt: (request, ciphertext, call) => decrypt(transit, request, ciphertext, call),
    // Transit looks for the name and then writes, so of two imports at once the second could add a version.
    create: (key, call) => turns.take(key.name, call, () => lifecycle.create(transit, key, call)),
    import: (key, call) => turns.take(key.name, call, () => lifecycle.importKey(transit, key, call)),
    rotate: (name, call) => lifecycle.rotate(transit, name, call),
    update: (ref, changes, call) => lifecycle.update(transit, ref, changes, call),
    ...deletion,
    backup: (name, call) => lifecycle.backup(transit, name, call),
    restore: (name, data, call) => lifecycle.restore(transit, name, data, call),
  };
}
