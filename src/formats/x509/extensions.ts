// The extensions that keyhinge knows: their identifiers, and how they are read.
import type { Value } from "../asn1/read.js";
import { TAG } from "../asn1/write.js";

/** Extension identifiers. */
export const EXTENSION = {
  subjectKeyId: "2.5.29.14",
  keyUsage: "2.5.29.15",
  altNames: "2.5.29.17",
  basicConstraints: "2.5.29.19",
  nameConstraints: "2.5.29.30",
  distributionPoints: "2.5.29.31",
  policies: "2.5.29.32",
  authorityKeyId: "2.5.29.35",
  extendedKeyUsage: "2.5.29.37",
} as const;

/** The key usages, in the order of their bits. */
export const KEY_USAGES = [
  "digitalSignature",
  "nonRepudiation",
  "keyEncipherment",
  "dataEncipherment",
  "keyAgreement",
  "keyCertSign",
  "cRLSign",
] as const;

/** A bit of a certificate's key usage. */
export type CertificateKeyUsage = (typeof KEY_USAGES)[number];

/** The extended key usages that have names. */
export const PURPOSES = {
  serverAuth: "1.3.6.1.5.5.7.3.1",
  clientAuth: "1.3.6.1.5.5.7.3.2",
  codeSigning: "1.3.6.1.5.5.7.3.3",
  emailProtection: "1.3.6.1.5.5.7.3.4",
  timeStamping: "1.3.6.1.5.5.7.3.8",
  OCSPSigning: "1.3.6.1.5.5.7.3.9",
  documentSigning: "1.3.6.1.5.5.7.3.36",
} as const;

/** An extended key usage: its name, or its identifier in dotted form. */
export type ExtendedKeyUsage = keyof typeof PURPOSES | (string & {});

/** Extensions by identifier. `value` is the `OCTET STRING` around the extension's own. */
export type Extensions = Map<string, { critical: boolean; value: Value }>;

/** Reads `Extensions`. A repeated one is refused, since verifiers differ on which of the two counts. */
export function readExtensions(list: Value | undefined): Extensions {
  const extensions: Extensions = new Map();
  for (const entry of list?.expect(TAG.sequence).items() ?? []) {
    const fields = entry.fields();
    const id = fields.next().oid();
    if (extensions.has(id)) throw entry.fault("an extension appears twice");
    extensions.set(id, { critical: fields.optional(TAG.boolean)?.boolean() ?? false, value: fields.next() });
  }
  return extensions;
}

/** What a certificate or a request says that its key is for. An undefined list restricts nothing. */
export interface Usage {
  ca: boolean;
  pathLength: number | undefined;
  keyUsage: CertificateKeyUsage[] | undefined;
  /** Identifiers. */
  purposes: string[] | undefined;
  /** `GeneralName`s. */
  altNames: Value[];
}

/** Reads the extensions that make up a {@link Usage}. */
export function readUsage(extensions: Extensions): Usage {
  const read = (id: string): Value | undefined => extensions.get(id)?.value.unwrapped();
  const constraints = read(EXTENSION.basicConstraints)?.fields();
  const ca = constraints?.optional(TAG.boolean)?.boolean() ?? false;
  const pathLength = constraints?.optional(TAG.integer)?.integer();
  const bits = read(EXTENSION.keyUsage)?.bits();
  return {
    ca,
    pathLength: pathLength === undefined ? undefined : Number(pathLength),
    keyUsage: bits && KEY_USAGES.filter((_, bit) => (bits[0] ?? 0) & (0x80 >> bit)),
    purposes: read(EXTENSION.extendedKeyUsage)
      ?.items()
      .map((purpose) => purpose.oid()),
    altNames: read(EXTENSION.altNames)?.items() ?? [],
  };
}
