import { isIP, isIPv4 } from "node:net";
import { domainToASCII } from "node:url";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { constructedTag, element, primitiveTag } from "../asn1/write.js";

/** The tags of `GeneralName`'s choices. */
export const GENERAL_NAME = {
  email: primitiveTag(1),
  dns: primitiveTag(2),
  directory: constructedTag(4),
  uri: primitiveTag(6),
  ip: primitiveTag(7),
} as const;

type Kind = "email" | "dns" | "uri" | "ip";

const CONTENT: Readonly<Record<Kind, (value: string) => string | Buffer | undefined>> = {
  dns: (value) => {
    const wildcard = value.startsWith("*.") ? "*." : "";
    const host = hostName(value.slice(wildcard.length));
    return host && wildcard + host;
  },
  email: (value) => {
    const [, mailbox, domain = ""] = /^([!-?A-~]+)@(.+)$/.exec(value) ?? [];
    const host = hostName(domain);
    return host && `${mailbox}@${host}`;
  },
  uri: (value) => (URL.canParse(value) && /^[!-~]+$/.test(value) ? value : undefined),
  ip: (value) => (isIP(value) && !value.includes("%") ? addressBytes(value) : undefined),
};

/** Encodes `DNS:`, `IP:`, `email:` or `URI:` and a value, or a bare value whose kind is plain to see. */
export function encodeAltName(name: string): Buffer {
  const [, prefix, value = ""] = /^(?:(dns|ip|email|uri):)?(.*)$/is.exec(name.trim()) ?? [];
  const kind = (prefix?.toLowerCase() as Kind | undefined) ?? kindOf(value);
  const content = CONTENT[kind](value.trim());
  if (content) return element(GENERAL_NAME[kind], Buffer.from(content));
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${quote(name)} is not a valid alternative name. Give one name, like DNS:example.com, IP:192.0.2.1, email:ops@example.com or URI:https://example.com/.`,
  );
}

function kindOf(value: string): Kind {
  if (isIP(value)) return "ip";
  if (value.includes("://") || value.startsWith("urn:")) return "uri";
  return value.includes("@") ? "email" : "dns";
}

function hostName(text: string): string | undefined {
  // `domainToASCII` would drop what follows a URL's delimiter, and read a number as an address.
  const host = /[/\\?#%\s]/.test(text) ? "" : domainToASCII(text);
  const valid = host.length <= 253 && host.split(".").every((label) => /^[\w-]{1,63}$/.test(label));
  return valid && !isIP(host) ? host : undefined;
}

function addressBytes(address: string): Buffer {
  if (isIPv4(address)) return Buffer.from(address.split(".").map(Number));
  // A URL's host has any dotted part written as groups.
  const [head = "", tail = ""] = new URL(`http://[${address}]`).hostname
    .slice(1, -1)
    .split("::")
    .map((half) => half.replace(/[^:]+/g, (group) => group.padStart(4, "0")).replaceAll(":", ""));
  return Buffer.from(head + tail.padStart(32 - head.length, "0"), "hex");
}
