// SSH public keys: the blob of RFC 4253, 5656 and 8709, and the line of `authorized_keys`.
import { createPublicKey, type JsonWebKey, type KeyObject } from "node:crypto";
import { KeyhingeError } from "../core/errors.js";
import { keyTypeOf } from "../core/key-types.js";
import { printable, quote } from "../core/text.js";
import { damaged } from "./contents.js";
import { SshReader, sshMpint, sshString } from "./ssh-wire.js";

const CERTIFICATE_SUFFIX = "-cert-v01@openssh.com";

/** SSH's name for the type of a key, such as `ssh-ed25519`. `UNSUPPORTED` if SSH has no such keys. */
export function sshKeyType(key: KeyObject): string {
  if (key.asymmetricKeyType === "rsa") return "ssh-rsa";
  if (key.asymmetricKeyType === "ed25519") return "ssh-ed25519";
  const type = key.asymmetricKeyType === "ec" ? keyTypeOf(key) : (key.asymmetricKeyType ?? "secret");
  if (type.startsWith("ec-p")) return `ecdsa-sha2-nist${type.slice("ec-".length)}`;
  throw new KeyhingeError("UNSUPPORTED", `SSH has no ${type} keys. Use Ed25519, P-256, P-384, P-521 or RSA.`);
}

/** The wire form of a public key. */
export function toSshBlob(publicKey: KeyObject): Buffer {
  const type = sshKeyType(publicKey);
  const jwk = publicKey.export({ format: "jwk" });
  const part = (name: "n" | "e" | "x" | "y"): Buffer => Buffer.from(jwk[name] ?? "", "base64url");
  if (type === "ssh-rsa") return Buffer.concat([sshString(type), sshMpint(part("e")), sshMpint(part("n"))]);
  if (type === "ssh-ed25519") return Buffer.concat([sshString(type), sshString(part("x"))]);
  const point = Buffer.concat([Buffer.of(4), part("x"), part("y")]);
  return Buffer.concat([sshString(type), sshString(type.slice("ecdsa-sha2-".length)), sshString(point)]);
}

/** A line for `authorized_keys`, with no line end. The comment cannot start another line. */
export function toSshLine(publicKey: KeyObject, comment?: string): string {
  const line = `${sshKeyType(publicKey)} ${toSshBlob(publicKey).toString("base64")}`;
  return comment ? `${line} ${printable(comment)}` : line;
}

/** The public key in a blob, or in an OpenSSH certificate, which is not checked. */
export function fromSshBlob(blob: Uint8Array): KeyObject {
  const reader = new SshReader(blob);
  const type = reader.text();
  const certified = type.endsWith(CERTIFICATE_SUFFIX);
  // A certificate has a nonce before the key.
  if (certified) reader.string();
  const jwk = readPublicFields(certified ? type.slice(0, -CERTIFICATE_SUFFIX.length) : type, reader);
  if (!certified && reader.remaining > 0) throw damaged("The SSH public key");
  try {
    return createPublicKey({ key: jwk, format: "jwk" });
  } catch (error) {
    throw damaged("The SSH public key", error);
  }
}

/** Reads the public fields that follow a key's type, as a JWK. */
export function readPublicFields(type: string, reader: SshReader): JsonWebKey {
  const encoded = (bytes: Buffer): string => bytes.toString("base64url");
  if (type === "ssh-rsa") return { kty: "RSA", e: encoded(reader.mpint()), n: encoded(reader.mpint()) };
  if (type === "ssh-ed25519") return { kty: "OKP", crv: "Ed25519", x: encoded(reader.string()) };
  const bits = /^ecdsa-sha2-nistp(256|384|521)$/.exec(type)?.[1];
  if (!bits) {
    if (!/^[\w@.-]{1,64}$/.test(type)) throw damaged("The SSH key");
    const reason = type.startsWith("sk-") ? "live in a FIDO security key" : "are not supported";
    throw new KeyhingeError(
      "UNSUPPORTED",
      `SSH keys of type ${quote(type)} ${reason}. Use Ed25519, ECDSA or RSA.`,
    );
  }
  const curve = reader.text();
  const point = reader.string();
  const size = Math.ceil(Number(bits) / 8);
  if (curve !== `nistp${bits}` || point[0] !== 4 || point.length !== 1 + 2 * size)
    throw damaged("The SSH key");
  const [x, y] = [point.subarray(1, 1 + size), point.subarray(1 + size)];
  return { kty: "EC", crv: `P-${bits}`, x: encoded(x), y: encoded(y) };
}
