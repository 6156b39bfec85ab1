// Name constraints (RFC 5280, 4.2.1.10): the names that a CA may certify.
import type { Value } from "../asn1/read.js";
import { constructedTag } from "../asn1/write.js";
import { GENERAL_NAME } from "./alt-names.js";
import type { CertificateFields } from "./certificate-fields.js";
import { EXTENSION } from "./extensions.js";
import { comparableName, EMAIL_ADDRESS, readName } from "./names.js";

const MAX_COMPARISONS = 100_000;

interface Name {
  tag: number;
  /** Text to compare; for an address, hex. */
  text: string;
}

/** Whether every name in a certificate is one that the CA may certify. What cannot be judged is refused. */
export function namesArePermitted(certificate: CertificateFields, ca: CertificateFields): boolean {
  const fields = ca.extensions.get(EXTENSION.nameConstraints)?.value.unwrapped().fields();
  if (!fields) return true;
  const [permitted = [], excluded = []] = [0, 1].map((number) =>
    fields
      .optional(constructedTag(number))
      ?.items()
      .map((subtree) => generalName(subtree.fields().next())),
  );
  const names = namesOf(certificate);
  if (names.length * (permitted.length + excluded.length) > MAX_COMPARISONS) return false;
  return names.every((name) => {
    const answers = (bases: Name[]): (boolean | undefined)[] =>
      bases.filter(({ tag }) => tag === name.tag).map((base) => isWithin(name, base.text));
    const allowed = answers(permitted);
    return (
      (allowed.length === 0 || allowed.includes(true)) &&
      answers(excluded).every((within) => within === false)
    );
  });
}

function namesOf({ subject, altNames }: CertificateFields): Name[] {
  const attributes = readName(subject).flat();
  const addresses = attributes.filter(({ type }) => type === EMAIL_ADDRESS);
  return [
    ...(attributes.length > 0 ? [{ tag: GENERAL_NAME.directory, text: comparableName(subject) }] : []),
    ...addresses.map(({ value }) => ({ tag: GENERAL_NAME.email, text: (value.text() ?? "").toLowerCase() })),
    ...altNames.map(generalName),
  ];
}

function generalName(value: Value): Name {
  const { tag, content } = value;
  if (tag === GENERAL_NAME.directory) return { tag, text: comparableName(value.only()) };
  return { tag, text: content.toString(tag === GENERAL_NAME.ip ? "hex" : "latin1").toLowerCase() };
}

/** Undefined for a kind of name that is not understood. */
function isWithin({ tag, text }: Name, base: string): boolean | undefined {
  const onHost = (host: string): boolean => (base.startsWith(".") ? host.endsWith(base) : host === base);
  switch (tag) {
    case GENERAL_NAME.directory:
      return text.startsWith(base);
    case GENERAL_NAME.dns:
      return base === "" || onHost(text) || text.endsWith(`.${base}`);
    case GENERAL_NAME.email:
      return base.includes("@") ? text === base : onHost(text.slice(text.lastIndexOf("@") + 1));
    case GENERAL_NAME.uri:
      return URL.canParse(text) ? onHost(new URL(text).hostname) : undefined;
    case GENERAL_NAME.ip:
      return inNetwork(text, base);
    default:
      return undefined;
  }
}

function inNetwork(address: string, networkAndMask: string): boolean {
  const { length } = address;
  if (networkAndMask.length !== 2 * length || (length !== 8 && length !== 32)) return false;
  const number = (hex: string): bigint => BigInt(`0x${hex}`);
  return (
    ((number(address) ^ number(networkAndMask.slice(0, length))) & number(networkAndMask.slice(length))) ===
    0n
  );
}
