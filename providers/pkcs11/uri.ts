// RFC 7512 paths, and the names that keys have in a provider. No error repeats a value: it may be the PIN.
import { KeyhingeError } from "../../src/core/errors.js";
import { quote, suggest } from "../../src/core/text.js";

const TOKEN_ATTRIBUTES = [
  "model",
  "manufacturer",
  "serial",
  "token",
  "slot-id",
  "slot-description",
  "slot-manufacturer",
  "library-description",
  "library-manufacturer",
  "library-version",
] as const;
const OBJECT_TYPES = ["private", "secret-key", "public", "cert"] as const;
/** GnuTLS has long taken the PIN in the path, and such URIs are everywhere. */
const PIN_ATTRIBUTES = ["pin-value", "pin-source"] as const;
const KNOWN: readonly string[] = [...TOKEN_ATTRIBUTES, "id", "object", "type", ...PIN_ATTRIBUTES];
const MAX_NAME_BYTES = 2048;

/** What selects a token. */
export type TokenAttributes = Partial<Record<(typeof TOKEN_ATTRIBUTES)[number], string>>;

/** What selects objects on a token. */
export interface Selector {
  id?: Buffer | undefined;
  object?: string | undefined;
  type?: (typeof OBJECT_TYPES)[number] | undefined;
}

/** The path of a URI. */
export interface Pkcs11Path {
  token: TokenAttributes;
  selector: Selector;
  pin: Partial<Record<(typeof PIN_ATTRIBUTES)[number], string>>;
}

/** Parses the path of a URI. */
export function parsePath(path: string, code: "INVALID_CONFIG" | "INVALID_ARGUMENT"): Pkcs11Path {
  const invalid = (message: string): KeyhingeError => new KeyhingeError(code, message);
  const values = new Map<string, Buffer>();
  for (const part of path.split(";").filter(Boolean)) {
    const [, given, value = ""] = /^([\w-]+)=(.*)$/s.exec(part.trimStart()) ?? [];
    const name = given === "object-type" ? "type" : given;
    if (!name) throw invalid("A part of the URI's path is not NAME=VALUE. Write ; in a value as %3B.");
    if (!KNOWN.includes(name)) {
      // After a PIN, this may be the rest of it.
      if (values.has("pin-value"))
        throw invalid("An unknown attribute follows the PIN. Write ; in it as %3B.");
      const next = /^(module|password)-/.test(name) ? "It belongs after the ?." : suggest(name, KNOWN);
      throw invalid(`A PKCS#11 path has no attribute ${quote(name)}. ${next}`);
    }
    if (values.has(name)) throw invalid(`The URI gives ${name} twice. Keep one.`);
    if (/%(?![0-9a-f]{2})/i.test(value)) throw invalid(`${name} has a stray percent sign. Write it as %25.`);
    // After a wrong separator, the PIN would be shown as a part of this value.
    if (/pin-value=/i.test(value)) throw invalid(`${name} runs into pin-value. Put ? before that.`);
    values.set(name, percentDecode(value));
  }

  const texts = <Name extends string>(names: readonly Name[]): Partial<Record<Name, string>> =>
    Object.fromEntries(
      names.flatMap((name) => (values.has(name) ? [[name, String(values.get(name))]] : [])),
    ) as Partial<Record<Name, string>>;
  const token = texts(TOKEN_ATTRIBUTES);
  const { object, type } = texts(["object", "type"]);
  if (token["slot-id"] !== undefined) {
    // pkcs11-tool prints slot ids in hexadecimal.
    if (!/^(\d{1,20}|0x[0-9a-f]{1,16})$/i.test(token["slot-id"])) throw invalid("slot-id must be a number.");
    token["slot-id"] = String(BigInt(token["slot-id"]));
  }
  if (token["library-version"] !== undefined) {
    const [, major, minor = 0] = /^(\d{1,3})(?:\.(\d{1,3}))?$/.exec(token["library-version"]) ?? [];
    if (!major) throw invalid("library-version must be a version, such as 2.6.");
    token["library-version"] = `${Number(major)}.${Number(minor)}`;
  }
  const objectType = OBJECT_TYPES.find((known) => known === type);
  if (type !== objectType) throw invalid(`type must be one of: ${OBJECT_TYPES.join(", ")}.`);
  return { token, selector: { id: values.get("id"), object, type: objectType }, pin: texts(PIN_ATTRIBUTES) };
}

/** An id is bytes, which `decodeURIComponent` would refuse. */
function percentDecode(value: string): Buffer {
  const pieces = value.split(/%([0-9a-f]{2})/i);
  return Buffer.concat(pieces.map((piece, index) => Buffer.from(piece, index % 2 ? "hex" : "utf8")));
}

function percentEncode(bytes: Buffer): string {
  return bytes.toString("hex").toUpperCase().replace(/../g, "%$&");
}

/** Text as the value of an attribute. Beyond what RFC 7512 demands, nothing is left that a shell acts on. */
export function encodeValue(text: string): string {
  return text.replace(/[^\w.~/:-]+/g, (run) => percentEncode(Buffer.from(run)));
}

/** The path of a URI, in the order that `p11tool` uses. */
export function formatAttributes(attributes: TokenAttributes & Selector): string {
  return [...TOKEN_ATTRIBUTES, "id" as const, "object" as const, "type" as const]
    .flatMap((name) => {
      const value = attributes[name];
      if (value === undefined) return [];
      return `${name}=${typeof value === "string" ? encodeValue(value) : percentEncode(value)}`;
    })
    .join(";");
}

/** Names that are a piece of a URI, for what has no label of its own. Any other name is a label. */
const PATH_NAME = /^(id|object|type|serial|token|slot-id)=/;

/** The name for what a selector selects. */
export function nameFor({ id, object, type }: Selector): string {
  if (object) return PATH_NAME.test(object) ? formatAttributes({ object }) : object;
  return formatAttributes(id ? { id } : { object, type });
}

/** What a name selects: objects, or for a listed slot, a token. */
export function parseName(name: string): Pick<Pkcs11Path, "token" | "selector"> {
  if (Buffer.byteLength(name) > MAX_NAME_BYTES || /[\0\p{Surrogate}]/u.test(name)) {
    const message = `A key's name is text of at most ${MAX_NAME_BYTES} bytes, without NUL. Choose another.`;
    throw new KeyhingeError("INVALID_ARGUMENT", message);
  }
  return PATH_NAME.test(name)
    ? parsePath(name, "INVALID_ARGUMENT")
    : { token: {}, selector: { object: name } };
}
