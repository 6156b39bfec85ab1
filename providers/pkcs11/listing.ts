// What `list` shows: slots, keys, and certificates that belong to no key.
import type { KeyDescription } from "../../src/core/backend.js";
import { CKF, CKO } from "./cryptoki.js";
import { readId } from "./key-ids.js";
import { readType } from "./keys.js";
import { CLASS_OF, findObjects, isKey, pairingOf, readCertificate, type TokenObject } from "./objects.js";
import type { Session } from "./session.js";
import type { Slot } from "./slots.js";
import { formatAttributes, nameFor, type Selector } from "./uri.js";

/** An entry of a listing. */
export type Entry = { name: string } & Partial<KeyDescription>;

const KINDS: Readonly<Record<number, string>> = {
  [CKO.PRIVATE_KEY]: "private key",
  [CKO.SECRET_KEY]: "secret key",
  [CKO.PUBLIC_KEY]: "public key",
  [CKO.CERTIFICATE]: "certificate",
};

/** What a person wants to know of a slot. Attributes have the names that select it in a URI. */
export function slotFacts({ token, attributes }: Slot): Record<string, string> {
  const flags = token?.flags ?? 0;
  const pin =
    flags & CKF.USER_PIN_LOCKED ? "locked" : flags & CKF.USER_PIN_FINAL_TRY ? "final try" : undefined;
  const facts = Object.entries(attributes).filter(([name, value]) => value && !name.startsWith("library-"));
  return { kind: token ? "token" : "empty slot", ...Object.fromEntries(facts), ...(pin && { pin }) };
}

/** A slot, in the shape of a key. */
export function describeSlot(slot: Slot): KeyDescription {
  const state = slot.token ? "enabled" : "pending";
  return { type: "slot", version: "", state, algorithms: [], details: slotFacts(slot) };
}

/** The facts that only a token has about an object. */
export function detailsOf({ objectClass, id, label }: TokenObject): Record<string, string> {
  return { kind: KINDS[objectClass] ?? "", id: id.toString("hex"), ...(label && { label }) };
}

/** The facts about a certificate object, for its own entry or its key's. */
export async function certificateDetails(
  session: Session,
  object: TokenObject | undefined,
): Promise<Record<string, string>> {
  const certificate = object && (await readCertificate(session, object.handle));
  if (!object || !certificate) return {};
  return {
    certificate: object.label,
    subject: (certificate.subject ?? "").replaceAll("\n", ", "),
    validTo: certificate.validTo,
  };
}

/** An entry for each key, and for each public key or certificate that has none. `type` shows one class alone. */
export async function listObjects(session: Session, type: Selector["type"]): Promise<Entry[]> {
  const all = await findObjects(session, {});
  const shown = type ? all.filter(({ objectClass }) => objectClass === CLASS_OF[type]) : withoutPartners(all);
  const certificates = groupBy(
    all.filter(({ objectClass }) => objectClass === CKO.CERTIFICATE),
    pairingOf,
  );
  const keyLabels = new Set(all.filter(isKey).map(({ label }) => label));
  const entries = new Map<string, Entry>();
  const add = async (name: string, object: TokenObject): Promise<void> => {
    const { version, createdAt } = readId(object.id);
    const paired =
      object.objectClass === CKO.SECRET_KEY ? undefined : certificates.get(pairingOf(object))?.[0];
    const certificate = object.objectClass === CKO.CERTIFICATE ? object : paired;
    const details = { ...detailsOf(object), ...(await certificateDetails(session, certificate)) };
    const keyType = object.objectClass === CKO.CERTIFICATE ? undefined : await readType(session, object);
    entries.set(name, { name, type: keyType, version: String(version), createdAt, details });
  };

  for (const group of groupBy(shown, (object) => `${isKey(object)} ${object.label}`).values()) {
    const [newest] = group.sort((a, b) => readId(b.id).version - readId(a.id).version) as [TokenObject];
    const distinct = new Set(group.map(({ id }) => readId(id).version)).size === group.length;
    const labelIsFree = isKey(newest) || type !== undefined || !keyLabels.has(newest.label);
    if (newest.label && distinct && labelIsFree) await add(nameFor({ object: newest.label }), newest);
    // Where a label does not tell objects apart, the name spells out what does.
    else
      for (const each of group)
        await add(formatAttributes({ id: each.id, object: each.label || undefined }), each);
  }
  return [...entries.values()].sort((a, b) => (a.name < b.name ? -1 : 1));
}

/** Every key, then one object for each pair that has no private key. */
function withoutPartners(objects: TokenObject[]): TokenObject[] {
  const paired = new Set(objects.filter(({ objectClass }) => objectClass === CKO.PRIVATE_KEY).map(pairingOf));
  const lone = objects.filter((object) => !isKey(object) && !paired.has(pairingOf(object)));
  const distinct = groupBy(
    lone.sort((a, b) => b.objectClass - a.objectClass),
    (object) => `${pairingOf(object)} ${object.label}`,
  );
  return [...objects.filter(isKey), ...[...distinct.values()].map(([first]) => first as TokenObject)];
}

function groupBy(objects: TokenObject[], keyOf: (object: TokenObject) => string): Map<string, TokenObject[]> {
  const groups = new Map<string, TokenObject[]>();
  for (const object of objects) {
    const key = keyOf(object);
    if (!groups.get(key)?.push(object)) groups.set(key, [object]);
  }
  return groups;
}
