// From a selector to the objects that it means.
import type { X509Certificate } from "node:crypto";
import { KeyhingeError } from "../../src/core/errors.js";
import { certificateFrom } from "../../src/keydata/plain-der.js";
import { CKA, CKO, type Handle, type Template } from "./cryptoki.js";
import { readId } from "./key-ids.js";
import { pinMissing } from "./login.js";
import { publicKeyOf } from "./public-keys.js";
import type { Session } from "./session.js";
import { formatAttributes, type Selector } from "./uri.js";

/** The class of object for each `type` of a URI. */
export const CLASS_OF = {
  private: CKO.PRIVATE_KEY,
  "secret-key": CKO.SECRET_KEY,
  public: CKO.PUBLIC_KEY,
  cert: CKO.CERTIFICATE,
} as const;

const MAX_NAMED = 10;

/** A key or certificate object. */
export interface TokenObject {
  readonly handle: Handle;
  readonly objectClass: number;
  readonly id: Buffer;
  readonly label: string;
}

/** Whether an object is a private or secret key. */
export function isKey({ objectClass }: TokenObject): boolean {
  return objectClass === CKO.PRIVATE_KEY || objectClass === CKO.SECRET_KEY;
}

/** The keys and certificates that match a template. */
export async function findObjects(session: Session, template: Template): Promise<TokenObject[]> {
  const objects: TokenObject[] = [];
  for (const handle of await session.find(template)) {
    const values = await session.read(handle, [CKA.CLASS, CKA.ID, CKA.LABEL]);
    const object = {
      handle,
      objectClass: values.number(CKA.CLASS) ?? CKO.DATA,
      id: values.get(CKA.ID) ?? Buffer.alloc(0),
      label: String(values.get(CKA.LABEL) ?? ""),
    };
    // Another provider's login shows this one private objects, for which it has given no PIN.
    const visible = session.loggedIn || !isKey(object);
    if (visible && Object.values<number>(CLASS_OF).includes(object.objectClass)) objects.push(object);
  }
  return objects;
}

/** The certificate in an object, unless it is of another kind or damaged. */
export async function readCertificate(
  session: Session,
  handle: Handle,
): Promise<X509Certificate | undefined> {
  const value = (await session.read(handle, [CKA.VALUE])).get(CKA.VALUE);
  try {
    return value && certificateFrom(value);
  } catch {
    return undefined;
  }
}

/** What the objects of one key pair have in common: the id, or for lack of one, the label. */
export function pairingOf({ id, label }: TokenObject): string {
  return id.length > 0 ? `id ${id.toString("hex")}` : `label ${label}`;
}

/** The objects of one class that go with an object. Where an id was used twice, the label decides. */
export async function partnersOf(
  session: Session,
  object: TokenObject,
  objectClass: number,
): Promise<TokenObject[]> {
  const shared = object.id.length > 0 ? { [CKA.ID]: object.id } : { [CKA.LABEL]: object.label };
  const found = await findObjects(session, { [CKA.CLASS]: objectClass, ...shared });
  const paired = found.filter((partner) => pairingOf(partner) === pairingOf(object));
  const sameLabel = paired.filter((partner) => partner.label === object.label);
  return sameLabel.length > 0 ? sameLabel : paired;
}

/** The objects that have a selector's label and id, of any type. */
export function findSelected(session: Session, { id, object }: Selector): Promise<TokenObject[]> {
  return findObjects(session, { [CKA.ID]: id, [CKA.LABEL]: object });
}

/**
 * One object for each version of a key, newest first: its private or secret key, or else its public key or
 * certificate. `direct` is false if a private key was reached through one of those.
 */
export async function findVersions(
  session: Session,
  selector: Selector,
): Promise<{ versions: TokenObject[]; direct: boolean }> {
  const matching = (await findSelected(session, selector)).filter(
    ({ objectClass }) => !selector.type || objectClass === CLASS_OF[selector.type],
  );
  const keys = matching.filter(isKey);
  const versions = keys.length > 0 ? keys : await keysBehind(session, matching);
  if (versions.length === 0) {
    if (!session.loggedIn) throw pinMissing();
    const message = "The token has no such key or certificate. List the token to see what it holds.";
    throw new KeyhingeError("NOT_FOUND", message);
  }
  versions.sort((a, b) => readId(b.id).version - readId(a.id).version);
  const numbers = new Set(versions.map(({ id }) => readId(id).version));
  const labels = new Set(versions.map(({ label }) => label));
  if (numbers.size < versions.length || labels.size > 1) throw ambiguous(versions);
  return { versions, direct: keys.length > 0 || !versions.some(isKey) };
}

async function keysBehind(session: Session, pointers: TokenObject[]): Promise<TokenObject[]> {
  // A key pair's public key and certificate count once, and the public key, which says more, is kept.
  const sorted = pointers.toSorted((a, b) => a.objectClass - b.objectClass);
  const distinct = [...new Map(sorted.map((pointer) => [pairingOf(pointer), pointer])).values()];
  const keys: TokenObject[] = [];
  for (const pointer of distinct) {
    const paired = await partnersOf(session, pointer, CKO.PRIVATE_KEY);
    keys.push(...(paired.length > 0 ? paired : await keysWithModulus(session, pointer)));
  }
  // A certificate and its renewal lead to the same key.
  return keys.length > 0
    ? [...new Map(keys.map((key) => [key.handle.toString("hex"), key])).values()]
    : distinct;
}

/** An RSA certificate leads to its key even if it was stored under another id, or none. */
async function keysWithModulus(session: Session, pointer: TokenObject): Promise<TokenObject[]> {
  if (pointer.objectClass !== CKO.CERTIFICATE) return [];
  const publicKey = publicKeyOf(await readCertificate(session, pointer.handle));
  if (publicKey?.asymmetricKeyType !== "rsa") return [];
  const modulus = Buffer.from(publicKey.export({ format: "jwk" }).n ?? "", "base64url");
  return findObjects(session, { [CKA.CLASS]: CKO.PRIVATE_KEY, [CKA.MODULUS]: modulus });
}

function ambiguous(objects: TokenObject[]): KeyhingeError {
  const names = objects.slice(0, MAX_NAMED).map(({ id, label }) => formatAttributes({ id, object: label }));
  return new KeyhingeError(
    "INVALID_CONFIG",
    `${objects.length} keys match: ${names.join(", ")}. Name one in the URI, by id and object.`,
  );
}
