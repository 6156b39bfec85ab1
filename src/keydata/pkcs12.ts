// PKCS#12 (RFC 7292), with the PBMAC1 of RFC 9579.
import { createHmac, type X509Certificate } from "node:crypto";
import { KeyhingeError } from "../core/errors.js";
import { sameMac } from "../core/local-crypto.js";
import { Element } from "./asn1.js";
import { type Contents, checkEntryCount, damaged, type FoundKey } from "./contents.js";
import { encryptedPkcs8, lockedKey, plainPrivateKey } from "./der-keys.js";
import { type Kdf, pkcs12With } from "./kdf.js";
import { HASHES, OID } from "./oids.js";
import { encryptedWith, hashOfHmac, readKdf } from "./pbe.js";
import { certificateFrom } from "./plain-der.js";
import { checkTotalCost, type Locked, type Unlocker, unsupportedProtection } from "./unlocker.js";

const BAG = {
  key: "1.2.840.113549.1.12.10.1.1",
  shroudedKey: "1.2.840.113549.1.12.10.1.2",
  certificate: "1.2.840.113549.1.12.10.1.3",
  nested: "1.2.840.113549.1.12.10.1.6",
};
const X509_CERTIFICATE = "1.2.840.113549.1.9.22.1";
const FRIENDLY_NAME = "1.2.840.113549.1.9.20";
const LOCAL_KEY_ID = "1.2.840.113549.1.9.21";

/** A key or a certificate. `id` ties a key to its own certificate. */
interface Bag {
  name: string | undefined;
  id: string | undefined;
  key?: FoundKey;
  certificate?: Buffer;
}

/** The keys and certificates of a PFX. The MAC is checked and the safes are opened; the keys stay locked. */
export async function readPkcs12(pfx: Element, unlocker: Unlocker): Promise<Contents> {
  if (pfx.at(0).number() !== 3) throw damaged("The PKCS#12 file");
  if (pfx.at(1).at(0).oid() !== OID.data) throw withoutPassword();
  const authenticated = pfx.at(1).at(1).at(0).octets();
  const safes = Element.parse(authenticated).children;
  checkEntryCount(safes.length);

  // All that shows is read before any work is done, so that a limit is met at once.
  const mac = pfx.children[2] && readMac(pfx.at(2), authenticated);
  const bags: Bag[] = [];
  const lockedSafes: Locked<Buffer>[] = [];
  for (const safe of safes) {
    const type = safe.at(0).oid();
    if (type === OID.data) readBags(Element.parse(safe.at(1).at(0).octets()), unlocker, bags);
    else if (type === OID.encryptedData) {
      const content = safe.at(1).at(0).at(1);
      lockedSafes.push(encryptedWith(content.at(1), content.at(2).octets()));
    } else throw withoutPassword();
  }
  checkTotalCost(mac ? [mac, ...lockedSafes] : lockedSafes);

  if (mac) await unlocker.open("the PKCS#12 file", mac);
  for (const safe of lockedSafes) {
    const opened = await unlocker.open(mac ? "its certificates" : "the PKCS#12 file", safe);
    readBags(Element.parse(opened), unlocker, bags);
  }
  return contentsOf(bags);
}

function readMac(macData: Element, content: Buffer): Locked<true> {
  const expected = macData.at(0).at(1).octets();
  const { hash, kdf, keyBytes = expected.length } = macScheme(macData);
  if (expected.length < 16 || expected.length > 64) throw damaged("The PKCS#12 file");
  return {
    cost: kdf.cost,
    async open(password, derived) {
      const key = await kdf.derive(password, keyBytes, derived);
      return sameMac(createHmac(hash, key).update(content).digest(), expected) || undefined;
    },
  };
}

function macScheme(macData: Element): { hash: string; kdf: Kdf; keyBytes?: number | undefined } {
  const algorithm = macData.at(0).at(0);
  const oid = algorithm.at(0).oid();
  if (oid === OID.pbmac1) {
    const { kdf, keyBytes = 0 } = readKdf(algorithm.at(1).at(0));
    // Under a short key, any password would pass by chance.
    if (keyBytes < 20) throw damaged("The PKCS#12 file");
    return { hash: hashOfHmac(algorithm.at(1).at(1)), kdf, keyBytes };
  }
  const hash = HASHES[oid];
  if (!hash) throw unsupportedProtection(`the hash ${oid}`);
  const count = macData.children[2]?.number() ?? 1;
  return { hash: hash[0], kdf: pkcs12With(hash, "mac", macData.at(1).octets(), count) };
}

/** CRLs and secrets are passed over. */
function readBags(safeContents: Element, unlocker: Unlocker, bags: Bag[]): void {
  for (const bag of safeContents.children) {
    const type = bag.at(0).oid();
    const value = bag.at(1).at(0);
    const attribute = (oid: string): Buffer | undefined =>
      bag.children[2]?.children
        .find((entry) => entry.at(0).oid() === oid)
        ?.at(1)
        .children[0]?.octets();
    const name = attribute(FRIENDLY_NAME);
    const labels = {
      name: (name && new TextDecoder("utf-16be").decode(name).replace(/\0$/, "")) || undefined,
      id: attribute(LOCAL_KEY_ID)?.toString("hex"),
    };
    if (type === BAG.key) bags.push({ ...labels, key: { open: () => ({ key: plainPrivateKey(value) }) } });
    else if (type === BAG.shroudedKey)
      bags.push({ ...labels, key: lockedKey(encryptedPkcs8(value), unlocker) });
    else if (type === BAG.nested) readBags(value, unlocker, bags);
    else if (type === BAG.certificate && value.at(0).oid() === X509_CERTIFICATE)
      bags.push({ ...labels, certificate: value.at(1).at(0).octets() });
    checkEntryCount(bags.length);
  }
}

function contentsOf(bags: Bag[]): Contents {
  const certified = bags.flatMap(({ certificate, ...labels }) =>
    certificate ? [{ ...labels, certificate: certificateFrom(certificate) }] : [],
  );
  const keys = bags.flatMap(({ key, name, id }) => {
    if (!key) return [];
    // Windows names a key with a GUID, and gives the name that people see to its certificate.
    const own = id === undefined ? undefined : certified.find((entry) => entry.id === id);
    return [{ ...key, names: [own?.name, name, own && commonName(own.certificate)] }];
  });
  return { keys, certificates: certified.map(({ certificate }) => certificate) };
}

function commonName({ subject = "" }: X509Certificate): string | undefined {
  return /^CN=(.+)$/m.exec(subject)?.[1]?.replace(/\\(.)/g, "$1");
}

function withoutPassword(): KeyhingeError {
  const message =
    "This PKCS#12 file is protected by another key, not by a password. Export it again with a password.";
  return new KeyhingeError("UNSUPPORTED", message);
}
