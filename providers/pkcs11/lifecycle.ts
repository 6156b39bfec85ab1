// Making, rotating, disabling and deleting keys.
import type { ImportedKey, NewKey } from "../../src/core/backend.js";
import { certifies } from "../../src/core/chain.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import { CKA, CKO, type Handle, type Template } from "./cryptoki.js";
import { disable, enable, notesOn, refuseIfIrreversible, usesWhenEnabled } from "./disabling.js";
import { ignoring } from "./failures.js";
import { issuersId, makeId, readId } from "./key-ids.js";
import { readKey, type TokenKey } from "./keys.js";
import { keyBytes } from "./mechanisms.js";
import {
  findObjects,
  findSelected,
  findVersions,
  isKey,
  partnersOf,
  readCertificate,
  type TokenObject,
} from "./objects.js";
import type { Session } from "./session.js";
import {
  type Blueprint,
  certificateTemplate,
  familyOf,
  importTemplates,
  pairTemplates,
  secretTemplate,
  usesFor,
} from "./templates.js";
import type { Selector } from "./uri.js";

const WEAKEST_RSA = "rsa-2048";

/** `create`. */
export async function create(session: Session, selector: Selector, key: NewKey): Promise<void> {
  const place = await freePlace(session, selector);
  await generate(session, { ...place, type: key.type, uses: usesFor(key.type, [key.usage]) });
}

/** `import`, with the certificates that came with the key. */
export async function importKey(session: Session, selector: Selector, imported: ImportedKey): Promise<void> {
  const { type, key, usage, usageChosen, certificates } = imported;
  if (key.asymmetricKeyType === "rsa-pss") {
    throw new KeyhingeError(
      "UNSUPPORTED",
      "A key that is restricted to PSS cannot be imported. Use a plain RSA key.",
    );
  }
  const place = await freePlace(session, selector);
  const both = type.startsWith("rsa-") && !usageChosen;
  const blueprint = { ...place, type, uses: usesFor(type, both ? ["sign", "encrypt"] : [usage]) };
  const templates: Template[] = [];
  for (const [depth, certificate] of certificates.entries()) {
    const label = depth === 0 ? place.label : `${place.label} (CA ${depth})`;
    templates.push(
      await certificateTemplate(certificate, label, depth === 0 ? place.id : issuersId(place.id)),
    );
  }
  templates.push(...importTemplates(blueprint, key));
  await addVersion(session, blueprint, async (made) => {
    for (const template of templates) made.push(await session.create(template));
  });
}

/** `rotate`: a new key of the same type and uses, under the same label. Nothing that exists is touched. */
export async function rotate(session: Session, selector: Selector): Promise<void> {
  if (selector.id !== undefined || !selector.object) {
    const message =
      "A key rotates under its label, and an id names just one version. Name it by object alone.";
    throw new KeyhingeError("INVALID_ARGUMENT", message);
  }
  const versions = await versionsToChange(session, selector);
  const current = await readPrivateKey(session, versions[0] as TokenObject);
  // A new version would put the key back to use. One that was disabled by itself may be replaced.
  for (const version of current.uses.size === 0 ? versions : []) {
    if ((await notesOn(session, version)).some((note) => !note.alone))
      throw new KeyhingeError("KEY_DISABLED", "The key is disabled. Enable it first.");
  }
  const uses = await usesWhenEnabled(session, current);
  if (uses.size === 0) {
    const message =
      "Another tool took this key's uses away, so a new version would have none. Give them back first.";
    throw new KeyhingeError("KEY_DISABLED", message);
  }
  const weak = current.type.startsWith("rsa-") && keyBytes(current.type) < keyBytes(WEAKEST_RSA);
  await generate(session, {
    label: current.label,
    id: makeId(readId(current.id).version + 1),
    type: weak ? WEAKEST_RSA : current.type,
    uses,
    alwaysAuthenticate: current.alwaysAuthenticate,
  });
}

/** Enables or disables one version, or with none given, the whole key. */
export async function setEnabled(
  session: Session,
  selector: Selector,
  version: string | undefined,
  enabled: boolean,
): Promise<void> {
  const versions = await versionsToChange(session, selector);
  const chosen = version === undefined ? versions : [pickVersion(versions, version)];
  const keys: TokenKey[] = [];
  for (const object of chosen) keys.push(await readPrivateKey(session, object));
  const singledOut = version !== undefined || selector.id !== undefined;
  if (!enabled) await refuseIfIrreversible(session);
  session.changed = true;
  for (const key of keys) {
    // Whoever enables a key wants it to work, so its current version always comes back.
    await (enabled ? enable(session, key, singledOut || key === keys[0]) : disable(session, key, singledOut));
  }
}

/** `delete`: every version, with its public key, its certificates and our notes. */
export async function deleteKey(session: Session, selector: Selector): Promise<void> {
  const doomed = new Map<string, Handle>();
  // Oldest first: if this is cut short, no retired version has become the current one.
  for (const object of (await versionsToChange(session, selector)).toReversed()) {
    for (const { handle } of [object, ...(await belongings(session, object))])
      doomed.set(handle.toString("hex"), handle);
  }
  session.changed = true;
  // Cards drop a public key along with its private key.
  for (const handle of doomed.values())
    await session.destroy(handle).catch(ignoring("OBJECT_HANDLE_INVALID"));
}

async function belongings(session: Session, object: TokenObject): Promise<{ handle: Handle }[]> {
  const found: { handle: Handle }[] = await notesOn(session, object);
  if (object.objectClass === CKO.SECRET_KEY) return found;
  const publicKey = await readKey(session, object).then(
    (key) => key.publicKey,
    (error: unknown) =>
      hasCode(error, "UNSUPPORTED", "INVALID_KEY_DATA") ? undefined : Promise.reject(error),
  );
  // An id may have been used for two keys, so what has another label must prove that it is this key's.
  for (const partner of await partnersOf(session, object, CKO.PUBLIC_KEY))
    if (partner.label === object.label) found.push(partner);
  for (const partner of await partnersOf(session, object, CKO.CERTIFICATE)) {
    const certificate = await readCertificate(session, partner.handle);
    if (partner.label === object.label || (certificate && publicKey && certifies(certificate, publicKey)))
      found.push(partner);
  }
  const issuers = { [CKA.CLASS]: CKO.CERTIFICATE, [CKA.ID]: issuersId(object.id) };
  return [...found, ...(await findObjects(session, issuers))];
}

/** The object of one version, or without one, of the newest. */
export function pickVersion(versions: readonly TokenObject[], version: string | undefined): TokenObject {
  const found = versions.find(({ id }) => version === undefined || String(readId(id).version) === version);
  if (found) return found;
  throw new KeyhingeError("NOT_FOUND", `The key has no version ${quote(version ?? "")}. List its versions.`);
}

async function versionsToChange(session: Session, selector: Selector): Promise<TokenObject[]> {
  const { versions, direct } = await findVersions(session, selector);
  if (direct && (selector.id !== undefined || selector.object !== undefined)) return versions;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "This would change a private key that the URI does not itself name. Name the key by its own label or id.",
  );
}

async function readPrivateKey(session: Session, object: TokenObject): Promise<TokenKey> {
  if (isKey(object)) return readKey(session, object);
  throw noPrivateKey();
}

/** The error for a use of a lone public key or certificate that needs more. */
export function noPrivateKey(): KeyhingeError {
  return new KeyhingeError(
    "UNSUPPORTED",
    "The token has only a certificate or public key of this name, and no private key with the same id. Name the private key.",
  );
}

async function freePlace(session: Session, selector: Selector): Promise<{ label: string; id: Buffer }> {
  const { object: label, id, type } = selector;
  if (!label || type === "cert" || type === "public") {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "A new key needs a label, and no type. Name it with object=LABEL.",
    );
  }
  for (const [what, wanted] of [
    ["label", { object: label }],
    ...(id ? [["id", { id }] as const] : []),
  ] as const) {
    if ((await findSelected(session, wanted)).length > 0) throw taken(what);
  }
  return { label, id: id ?? makeId(1) };
}

function taken(what: string): KeyhingeError {
  const message = `The token already has a key or certificate with this ${what}. Choose another, or rotate that key.`;
  return new KeyhingeError("ALREADY_EXISTS", message);
}

function generate(session: Session, blueprint: Blueprint): Promise<void> {
  const { generator, secret } = familyOf(blueprint.type);
  return addVersion(session, blueprint, async (made) => {
    if (secret) made.push(await session.generateKey(generator, secretTemplate(blueprint)));
    else made.push(...(await session.generatePair(generator, ...pairTemplates(blueprint))));
  });
}

/** Makes a version's objects, all or none. A token has no locks, so whoever sees a rival withdraws. */
async function addVersion(
  session: Session,
  { label, id }: Blueprint,
  make: (made: Handle[]) => Promise<void>,
): Promise<void> {
  const made: Handle[] = [];
  const { version } = readId(id);
  session.changed = true;
  try {
    await make(made);
    const keys = (await findSelected(session, { object: label })).filter(isKey);
    if (keys.filter((key) => readId(key.id).version === version).length <= 1) return;
    if (version === 1) throw taken("label");
    throw new KeyhingeError(
      "UNAVAILABLE",
      "Another process rotated the key at the same moment. Look at its versions.",
    );
  } catch (error) {
    for (const handle of made.reverse()) await session.destroy(handle).catch(() => {});
    throw error;
  }
}
