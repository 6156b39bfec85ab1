// From a caller's options to the extensions of a request or a certificate.
import type { KeyObject } from "node:crypto";
import { isBytes, wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote, suggest } from "../../core/text.js";
import { decode } from "../asn1/read.js";
import { bitString, integer, isOid, octetString, oid, sequence, trueValue } from "../asn1/write.js";
import { encodeAltName } from "./alt-names.js";
import {
  type CertificateKeyUsage,
  EXTENSION,
  type ExtendedKeyUsage,
  KEY_USAGES,
  PURPOSES,
  type Usage,
} from "./extensions.js";

/** A usual set of key usages. Only `"ca"` makes a certificate that can issue others. */
export type CertificatePreset = "code-signing" | "tls-server" | "tls-client" | "timestamping" | "ca";

/** What a request asks for, or a certificate allows. */
export interface ProfileOptions {
  preset?: CertificatePreset;
  /** Each like `DNS:example.com`, `IP:192.0.2.1`, `email:ops@example.com` or `URI:…`. The prefix may be left out. */
  altNames?: readonly string[];
  /** In place of the preset's. Without either, `digitalSignature`. */
  keyUsage?: readonly CertificateKeyUsage[];
  /** In place of the preset's. */
  extendedKeyUsage?: readonly ExtendedKeyUsage[];
  /** With the preset `"ca"`: how many CAs may come below this one. By default there is no limit. */
  pathLength?: number;
  /** Further extensions. `value` is the extension's own DER. */
  extensions?: readonly { oid: string; critical?: boolean; value: Uint8Array }[];
}

/** The names in {@link ProfileOptions}. */
export const PROFILE_OPTIONS: readonly string[] = [
  "preset",
  "altNames",
  "keyUsage",
  "extendedKeyUsage",
  "pathLength",
  "extensions",
];

/** The extended key usages of each preset. */
export const PRESETS: Readonly<Record<CertificatePreset, string[]>> = {
  "code-signing": [PURPOSES.codeSigning],
  "tls-server": [PURPOSES.serverAuth],
  "tls-client": [PURPOSES.clientAuth],
  timestamping: [PURPOSES.timeStamping],
  ca: [],
};

const invalid = (message: string): KeyhingeError => new KeyhingeError("INVALID_ARGUMENT", message);

/** One `Extension`. */
export function extension(id: string, value: Uint8Array, critical = false): Buffer {
  return sequence(oid(id), critical && trueValue(), octetString(value));
}

/** What is being certified. */
export interface Subject {
  /** An encoded `Name`. */
  name: Buffer;
  publicKey: KeyObject;
  /** What its request asked for, which serves where the options are silent. */
  requested?: Usage;
}

/** The extensions that the options call for, each encoded. */
export function encodeProfile(options: ProfileOptions, { name, publicKey, requested }: Subject): Buffer[] {
  const preset =
    options.preset && oneOf(options.preset, Object.keys(PRESETS) as CertificatePreset[], "preset");
  const ca = preset === "ca";
  const inherited = preset ? undefined : requested;
  const keyUsage =
    strings(options.keyUsage, "keyUsage")?.map((usage) => oneOf(usage, KEY_USAGES, "key usage")) ??
    inherited?.keyUsage ??
    defaultKeyUsage(preset, publicKey);
  if (!ca && (inherited?.ca || keyUsage.includes("keyCertSign"))) {
    throw invalid(
      'Only a CA may sign certificates, which is what is asked for here. Pass the preset "ca" to allow that, or another preset or key usage.',
    );
  }
  const purposes =
    strings(options.extendedKeyUsage, "extendedKeyUsage")?.map(purposeId) ??
    (preset ? PRESETS[preset] : (inherited?.purposes ?? []));
  const altNames =
    strings(options.altNames, "altNames")?.map(encodeAltName) ??
    (requested?.altNames ?? []).map(({ encoded }) => encoded);
  const nameless = name.equals(sequence());
  if (nameless && altNames.length === 0) throw invalid("The request names nobody. Pass subject or altNames.");

  // RFC 3161 demands that a timestamp authority's one usage be critical.
  const onlyTimestamps = !ca && purposes.length === 1 && purposes[0] === PURPOSES.timeStamping;
  return [
    extension(EXTENSION.basicConstraints, sequence(ca && trueValue(), pathLimit(options, ca)), true),
    keyUsage.length > 0 && extension(EXTENSION.keyUsage, keyUsageBits(keyUsage), true),
    purposes.length > 0 &&
      extension(EXTENSION.extendedKeyUsage, sequence(...purposes.map(oid)), onlyTimestamps),
    altNames.length > 0 && extension(EXTENSION.altNames, sequence(...altNames), nameless),
    ...furtherExtensions(options.extensions),
  ].filter((entry) => entry !== false);
}

function defaultKeyUsage(preset: CertificatePreset | undefined, publicKey: KeyObject): CertificateKeyUsage[] {
  if (preset === "ca") return ["keyCertSign", "cRLSign"];
  const transportsKeys = preset === "tls-server" && publicKey.asymmetricKeyType === "rsa";
  return transportsKeys ? ["digitalSignature", "keyEncipherment"] : ["digitalSignature"];
}

function keyUsageBits(usages: readonly CertificateKeyUsage[]): Buffer {
  const bits = usages.map((usage) => KEY_USAGES.indexOf(usage));
  return bitString(Buffer.of(bits.reduce((byte, bit) => byte | (0x80 >> bit), 0)), 7 - Math.max(...bits));
}

function pathLimit({ pathLength }: ProfileOptions, ca: boolean): Buffer | undefined {
  if (pathLength === undefined) return undefined;
  if (!ca) throw invalid('A path length limits a CA. Pass the preset "ca" with it.');
  if (Number.isSafeInteger(pathLength) && pathLength >= 0) return integer(pathLength);
  throw invalid("pathLength must be a whole number, 0 or more.");
}

/** The identifier of an extended key usage. */
export function purposeId(purpose: string): string {
  if (typeof purpose === "string" && isOid(purpose)) return purpose;
  return PURPOSES[oneOf(purpose, Object.keys(PURPOSES) as (keyof typeof PURPOSES)[], "extended key usage")];
}

function furtherExtensions(extensions: ProfileOptions["extensions"] = []): Buffer[] {
  if (!Array.isArray(extensions)) throw wrongType("extensions", "an array", extensions);
  const { nameConstraints, distributionPoints, policies, ...managed } = EXTENSION;
  const taken = new Set<string>(Object.values(managed));
  return extensions.map((entry) => {
    if (typeof entry?.oid !== "string" || !isOid(entry.oid) || !isBytes(entry.value))
      throw invalid("Each extension must have an oid in dotted form and a value in DER.");
    if (taken.has(entry.oid))
      throw invalid(
        `The extension ${entry.oid} is given twice, or is one that the other options set. Remove it.`,
      );
    taken.add(entry.oid);
    return extension(entry.oid, decode(entry.value, `The extension ${entry.oid}`).encoded, entry.critical);
  });
}

function strings(list: unknown, what: string): string[] | undefined {
  if (list === undefined) return undefined;
  if (Array.isArray(list) && list.every((entry) => typeof entry === "string")) return [...new Set(list)];
  throw wrongType(what, "an array of strings", list);
}

function oneOf<Name extends string>(name: string, known: readonly Name[], what: string): Name {
  if (known.includes(name as Name)) return name as Name;
  throw invalid(`There is no ${what} ${quote(String(name))}. ${suggest(String(name), known)}`);
}
