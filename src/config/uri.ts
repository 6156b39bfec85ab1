import { KeyhingeError } from "../core/errors.js";
import { quote } from "../core/text.js";

const MAX_URI_LENGTH = 8192;

/** A URI taken apart. Only the query is decoded: each backend has its own rules for the path. */
export interface ParsedUri {
  scheme: string;
  path: string;
  parameters: Record<string, string>;
}

/** One letter is a Windows drive, not a scheme. */
const SCHEME = /^([a-z][a-z0-9+.-]+):/i;
const KEY_VAULT_HOST = /^\/\/[^/]+\.(vault|managedhsm)\.[a-z.]+(:\d+)?(\/|$)/i;

/** Parses a key or provider URI. Errors never repeat a value, since a misplaced secret may be among them. */
export function parseUri(given: unknown): ParsedUri {
  if (given instanceof URL) return parseUri(given.href);
  const text = typeof given === "string" ? given.trim() : "";
  if (text === "") {
    throw invalid(
      "No key URI was given. Pass one such as file:keys/release; if it comes from an environment variable, check that it is set.",
    );
  }
  if (text.length > MAX_URI_LENGTH || looksLikeKeyData(text)) {
    throw invalid(
      "This looks like key data, not a URI. Put it in an environment variable and open env:VARIABLE.",
    );
  }
  if (text.includes("\0") || !isWellFormed(text))
    throw invalid("The URI holds a character that no name can have. Check where it came from.");

  const scheme = SCHEME.exec(text)?.[1]?.toLowerCase();
  // The `?` of a Windows long path starts no query.
  const queryAt = text.indexOf("?", text.startsWith("\\\\?\\") ? 4 : 0);
  const head = queryAt < 0 ? text : text.slice(0, queryAt);
  const parameters = parseQuery(queryAt < 0 ? "" : text.slice(queryAt + 1));
  if (!scheme) return { scheme: "file", path: head.replace(/[%?#]/g, encodeURIComponent), parameters };

  const path = head.slice(scheme.length + 1);
  if (scheme === "arn") return { scheme: "awskms", path: `///arn:${path}`, parameters };
  if (scheme === "https" && KEY_VAULT_HOST.test(path)) return { scheme: "azurekms", path, parameters };
  return { scheme, path, parameters };
}

/** Taken for a path, a key would be repeated in the error. `LS0t…` is "-----BEGIN" in base64. */
function looksLikeKeyData(text: string): boolean {
  if (/[\r\n]|-----BEGIN|LS0tLS1CRUdJT|^\{|"kty\\?"|^[A-Za-z0-9+/=]{256,}$/.test(text)) return true;
  // An EC or Ed25519 key in base64 is as short as a path, but is one DER sequence of just its length.
  const der = Buffer.from(/^M[A-Za-z0-9+/=]{63,}$/.test(text) ? text : "", "base64");
  return der[0] === 0x30 && (der[1] === 0x81 ? der[2] === der.length - 3 : der[1] === der.length - 2);
}

function parseQuery(query: string): Record<string, string> {
  const parameters: Record<string, string> = Object.create(null);
  for (const pair of query.split("&")) {
    if (pair === "") continue;
    const equals = pair.indexOf("=");
    // Not named: it may be the tail of a PIN with an unescaped `&` in it.
    if (equals <= 0)
      throw invalid(
        "A parameter of the URI is not NAME=VALUE. Write & in a value as %26, and ? in a path as %3F.",
      );
    // After a wrong separator, the PIN would be shown as a part of some other value.
    if (/.pin-value=/i.test(pair))
      throw invalid("Something in the URI runs into pin-value. Put & before it.");
    const name = pair.slice(0, equals);
    if (name in parameters) throw invalid(`The URI gives ${quote(name)} twice. Keep one.`);
    try {
      // A plus sign stays one, as in RFC 3986: paths and PINs have them.
      parameters[name] = decodeURIComponent(pair.slice(equals + 1));
    } catch {
      throw invalid(`The value of ${quote(name)} in the URI has a stray percent sign. Write it as %25.`);
    }
  }
  return parameters;
}

function isWellFormed(text: string): boolean {
  return !/\p{Surrogate}/u.test(text);
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
