import { hash } from "node:crypto";
import { ALGORITHMS } from "../../src/core/algorithms.js";
import type { Call, SignRequest } from "../../src/core/backend.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { strangeReply } from "./errors.js";
import type { Kms } from "./kms.js";
import type { Lineage } from "./lineage.js";
import type { Target } from "./names.js";
import { kindOf } from "./specs.js";

const MAX_REMEMBERED = 4096;

/** What an identity that may only sign has signed once, to learn its key's curve. */
const PROBE = "keyhinge: which curve is this key on?";

type Signed = { digest: Uint8Array; signature: Uint8Array };

/**
 * KMS has one name for ES256 and ES256K, and signs on whichever curve the key has. So before a signature is
 * called one or the other, the curve is learnt, once for each key.
 */
export class Curves {
  readonly #kms: Kms;
  readonly #lineage: Lineage;
  readonly #types = new Map<string, string>();
  readonly #learning = new SharedWork();

  constructor(kms: Kms, lineage: Lineage) {
    this.#kms = kms;
    this.#lineage = lineage;
  }

  /** Remembers the type of the key with this id, which can never change. */
  note(id: string, type: string): string {
    if (this.#types.size >= MAX_REMEMBERED) this.#types.delete(this.#types.keys().next().value as string);
    this.#types.set(id, type);
    return type;
  }

  /** Throws `UNSUPPORTED` unless the version that made `signature` is on the algorithm's curve. */
  async check(
    call: Call,
    request: SignRequest & { version: string },
    digest: Uint8Array,
    signature: Uint8Array,
  ): Promise<void> {
    const { version, algorithm } = request;
    const type =
      this.#types.get(version) ??
      (await this.#learning.join(version, call, async () =>
        this.note(version, await this.#learn(call, request, { digest, signature })),
      ));
    if (type === ALGORITHMS[algorithm].key) return;
    throw new KeyhingeError(
      "UNSUPPORTED",
      `This ${type} key does not allow ${algorithm}. Pass the algorithm of its curve.`,
    );
  }

  async #learn(call: Call, request: SignRequest, first: Signed): Promise<string> {
    const use = <Reply extends { KeyId?: string | undefined }>(
      send: (key: Target) => Promise<Reply>,
    ): Promise<Reply> => this.#lineage.use(call, request, send, { trusted: true });
    try {
      const { KeyId = "", KeySpec } = await use((key) =>
        this.#kms.send(call, key, "GetPublicKey", { KeyId: key.keyId }),
      );
      return kindOf(KeyId, KeySpec).type;
    } catch (error) {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
    }
    const digest = hash("sha256", PROBE, "buffer");
    const input = { Message: digest, MessageType: "DIGEST", SigningAlgorithm: "ECDSA_SHA_256" } as const;
    const { Signature: signature } = await use((key) =>
      this.#kms.send(call, key, "Sign", { KeyId: key.keyId, ...input }),
    );
    const type = signature && (await curveOfBoth(first, { digest, signature }));
    if (!type) throw strangeReply();
    return type;
  }
}

/** A signature yields two possible public keys on a curve. Only on the true one does either verify another. */
async function curveOfBoth(first: Signed, second: Signed): Promise<string | undefined> {
  const [{ p256 }, { secp256k1 }] = await Promise.all([
    import("@noble/curves/nist.js"),
    import("@noble/curves/secp256k1.js"),
  ]);
  for (const [type, curve] of Object.entries({ "ec-p256": p256, "ec-secp256k1": secp256k1 })) {
    for (const parity of [0, 1]) {
      try {
        const key = curve.Signature.fromBytes(first.signature, "der")
          .addRecoveryBit(parity)
          .recoverPublicKey(first.digest);
        const options = { format: "der", prehash: false, lowS: false } as const;
        if (curve.verify(second.signature, second.digest, key.toBytes(), options)) return type;
      } catch {
        // The signature's numbers are not on this curve.
      }
    }
  }
  return undefined;
}
