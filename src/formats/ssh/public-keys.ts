import { createHash } from "node:crypto";
import { ALGORITHMS, type SignatureAlgorithm } from "../../core/algorithms.js";
import type { Key } from "../../core/api.js";
import { KeyhingeError, reworded } from "../../core/errors.js";
import { printable } from "../../core/text.js";
import type { PublicKeysOptions, PublicKeyVersion } from "../../core/types.js";
import { sshKeyType, toSshBlob, toSshLine } from "../../keydata/ssh-public-key.js";
import { checkKey } from "../key-arguments.js";

/** The algorithms that SSH has a name for. */
const SSH_ALGORITHMS: readonly string[] = ["RS256", "RS512", "ES256", "ES384", "ES512", "Ed25519"];

/** One version of a key, as SSH shows it. */
export interface SshPublicKey {
  version: string;
  /** A line for `authorized_keys` or a `.pub` file, with no line end. */
  line: string;
  /** As `ssh-keygen -l` prints it: `SHA256:…`. */
  fingerprint: string;
}

/** One version of a key, as the agent serves it. */
export interface Identity extends SshPublicKey {
  readonly key: Key;
  readonly type: string;
  readonly blob: Buffer;
  readonly algorithms: readonly SignatureAlgorithm[];
}

/** Every enabled version in SSH's form, the current one first. */
export async function sshPublicKeys(key: Key, options?: PublicKeysOptions): Promise<SshPublicKey[]> {
  checkKey(key);
  return (await identitiesOf(key, options)).map(({ version, line, fingerprint }) => ({
    version,
    line,
    fingerprint,
  }));
}

/** The enabled versions of a key. One that SSH cannot use is `UNSUPPORTED`. */
export async function identitiesOf(key: Key, options?: PublicKeysOptions): Promise<Identity[]> {
  const versions = await key.publicKeys(options);
  try {
    return versions.map((version) => identityOf(key, version));
  } catch (error) {
    throw error instanceof KeyhingeError
      ? reworded(error, `${printable(key.uri)} is no SSH key. ${error.message}`)
      : error;
  }
}

function identityOf(key: Key, { version, publicKey, algorithms: allowed }: PublicKeyVersion): Identity {
  const blob = toSshBlob(publicKey);
  const algorithms = allowed.filter((name) => SSH_ALGORITHMS.includes(name)) as SignatureAlgorithm[];
  if (algorithms.length === 0) {
    const can = allowed.filter((name) => ALGORITHMS[name].usage === "sign").join(", ") || "no signature";
    throw new KeyhingeError(
      "UNSUPPORTED",
      `It allows ${can}. Use a key that allows one of: ${SSH_ALGORITHMS.join(", ")}.`,
    );
  }
  const fingerprint = `SHA256:${createHash("sha256").update(blob).digest("base64").replace("=", "")}`;
  return {
    key,
    version,
    type: sshKeyType(publicKey),
    blob,
    algorithms,
    fingerprint,
    line: toSshLine(publicKey, key.uri),
  };
}
