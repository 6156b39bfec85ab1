// Hands identified data to the reader of its format. Only what a format needs is loaded: plain PEM needs nothing.
import { KeyhingeError } from "../core/errors.js";
import { quote } from "../core/text.js";
import { type Contents, checkEntryCount, type FoundKey } from "./contents.js";
import { type Identified, identify } from "./identify.js";
import { readJwk } from "./jwk.js";
import type { PemBlock } from "./pem.js";
import { certificateFrom, privateKeyFrom, publicKeyFrom } from "./plain-der.js";
import { fromSshBlob } from "./ssh-public-key.js";
import type { Unlocker } from "./unlocker.js";

const PLAIN_PRIVATE: Readonly<Record<string, "pkcs8" | "pkcs1" | "sec1">> = {
  "PRIVATE KEY": "pkcs8",
  "RSA PRIVATE KEY": "pkcs1",
  "EC PRIVATE KEY": "sec1",
};
const KEY_OR_CERTIFICATE = /^((\w+|RSA-PSS) )?((PRIVATE|PUBLIC) KEY|CERTIFICATE)$|^PKCS ?#?(7|12)\b|^CMS$/;

/** Whether a PEM block holds a key or a certificate, unlike parameters, a request or a CRL. */
export function isKeyBlock({ label }: PemBlock): boolean {
  return KEY_OR_CERTIFICATE.test(label);
}

/** All that the data holds. */
export async function readContents(found: Identified, unlocker: Unlocker): Promise<Contents> {
  switch (found.format) {
    case "pem":
      return readBlocks(found.blocks, unlocker);
    case "der":
      return (await import("./der.js")).readDer(found, unlocker);
    case "jwk":
      return readJwk(found.json);
    case "jwe": {
      const { encryptedJwk } = await import("./jwe.js");
      const inner = identify(await unlocker.open("the key", encryptedJwk(found.json)));
      if (inner.format === "jwk") return readJwk(inner.json);
      throw new KeyhingeError("INVALID_KEY_DATA", "The JWE holds no JWK. Check that it is the right file.");
    }
    case "ssh-lines":
      return holding(
        ...found.lines.map(({ blob, comment }) => ({ ...sshPublicKey(blob), names: [comment] })),
      );
  }
}

async function readBlocks(blocks: PemBlock[], unlocker: Unlocker): Promise<Contents> {
  // Files that were joined twice hold the same block twice.
  const distinct = new Map(blocks.filter(isKeyBlock).map((block) => [block.bytes.toString("base64"), block]));
  if (distinct.size === 0) {
    const label = blocks[0]?.label ?? "";
    const code = / KEY\b/.test(label) ? "UNSUPPORTED" : "INVALID_KEY_DATA";
    const message = `The data holds only ${quote(label.slice(0, 40))}. Give a key or certificate in PKCS#8, PKCS#12, X.509, JWK or OpenSSH form.`;
    throw new KeyhingeError(code, message);
  }
  const all = holding();
  for (const block of distinct.values()) {
    const { keys, certificates } = await readBlock(block, unlocker);
    all.keys.push(...keys.map((key) => ({ names: [block.name], ...key })));
    all.certificates.push(...certificates);
    checkEntryCount(all.keys.length + all.certificates.length);
  }
  return all;
}

async function readBlock(block: PemBlock, unlocker: Unlocker): Promise<Contents> {
  const { label, bytes, encryption } = block;
  if (label === "OPENSSH PRIVATE KEY")
    return holding((await import("./openssh.js")).readOpenSsh(bytes, unlocker));
  if (label === "SSH2 PUBLIC KEY") return holding(sshPublicKey(bytes));
  const type = encryption ? undefined : PLAIN_PRIVATE[label];
  const key = type ? privateKeyFrom(bytes, type) : label === "PUBLIC KEY" ? publicKeyFrom(bytes) : undefined;
  if (key) return holding({ isPublic: key.type === "public", open: () => ({ key }) });
  try {
    if (label.endsWith("CERTIFICATE")) return { keys: [], certificates: [certificateFrom(bytes)] };
  } catch {
    // Labels are often wrong: Windows writes CERTIFICATE over PKCS#7, and `certutil -encode` over anything.
  }
  return (await import("./der.js")).readDer(block, unlocker);
}

function sshPublicKey(blob: Buffer): FoundKey {
  return { isPublic: true, open: () => ({ key: fromSshBlob(blob) }) };
}

function holding(...keys: FoundKey[]): Contents {
  return { keys, certificates: [] };
}
