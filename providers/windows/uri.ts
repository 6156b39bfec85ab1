// windows://CurrentUser/MY?thumbprint=…, and the names that keys have in a store.
import { KeyhingeError } from "../../src/core/errors.js";
import { quote, suggest } from "../../src/core/text.js";

const LOCATIONS = ["CurrentUser", "LocalMachine"] as const;
const SUBJECT_PREFIX = "subject=";
const MAX_NAME_LENGTH = 2048;

/** A system store. */
export interface StoreName {
  readonly location: (typeof LOCATIONS)[number];
  readonly store: string;
}

/** What picks a certificate. */
export type Selector = { thumbprint: string } | { subject: string };

/** The store in a URI's path. Without a name, it is the personal store. */
export function parseStore(path: string): StoreName {
  const [given = "", name = "MY", ...rest] = path.split(/[/\\]/).filter(Boolean);
  const location = LOCATIONS.find((known) => known.toLowerCase() === given.toLowerCase());
  if (!location) throw invalid(`${quote(given)} is no location of stores. ${suggest(given, LOCATIONS)}`);
  const store = name.replaceAll("%20", " ");
  // A backslash in a store's name would open one on another computer.
  if (rest.length === 0 && /^[\w .-]{1,255}$/.test(store)) return { location, store };
  throw invalid("The URI's path is not LOCATION/STORE. Write windows://CurrentUser/MY?thumbprint=HEX.");
}

/** A SHA-1 or SHA-256 thumbprint in upper case. The certificate dialog adds spaces and an invisible mark. */
export function cleanThumbprint(text: string): string | undefined {
  const hex = text.replace(/[\s:\p{Cf}]/gu, "");
  return /^([0-9a-f]{40}|[0-9a-f]{64})$/i.test(hex) ? hex.toUpperCase() : undefined;
}

/** The name of the key that a URI's parameters select, if they do. */
export function nameInUri({ thumbprint, subject }: Record<string, string | undefined>): string | undefined {
  if (thumbprint === undefined) return subject === undefined ? undefined : SUBJECT_PREFIX + subject;
  if (subject !== undefined) throw invalid("The URI has both thumbprint and subject. Keep one.");
  // A console that cannot show the mark turns it into a question mark.
  const name = cleanThumbprint(thumbprint.replace(/^\?/, ""));
  if (name) return name;
  throw invalid("thumbprint must have 40 hexadecimal digits, or 64 for SHA-256. Copy it again, whole.");
}

/** What a name selects: a thumbprint if it is one, or else a subject. */
export function parseName(name: string): Selector {
  const thumbprint = cleanThumbprint(name);
  if (thumbprint) return { thumbprint };
  const subject = (name.startsWith(SUBJECT_PREFIX) ? name.slice(SUBJECT_PREFIX.length) : name).trim();
  if (subject && subject.length <= MAX_NAME_LENGTH && !/\p{Surrogate}/u.test(subject)) return { subject };
  const message = `A key's name is a thumbprint, or a subject of 1 to ${MAX_NAME_LENGTH} characters. Check it.`;
  throw new KeyhingeError("INVALID_ARGUMENT", message);
}

/** A URI from its parts. Undefined parameters are left out. */
export function formatUri(
  { location, store }: StoreName,
  parameters: Record<string, string | undefined>,
): string {
  const query = Object.entries(parameters).flatMap(([name, value]) =>
    value === undefined ? [] : `${name}=${encodeURIComponent(value)}`,
  );
  return `windows://${location}/${encodeURIComponent(store)}${query.length > 0 ? "?" : ""}${query.join("&")}`;
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
