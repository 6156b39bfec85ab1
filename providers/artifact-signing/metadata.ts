// SignTool's metadata.json.
import { fileURLToPath } from "node:url";
import type { OpenContext } from "../../src/core/definition.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { readBounded } from "../../src/core/files.js";
import { parseServiceUrl } from "../../src/core/loopback.js";
import { decodeText, quote, suggest } from "../../src/core/text.js";
import { ENTRA_SOURCES } from "../../src/remote/entra-chain.js";
import type { EntraSource } from "../../src/remote/entra-options.js";
import type { Target } from "./account.js";

const MAX_BYTES = 64 * 1024;
const FIELDS = [
  "Endpoint",
  "CodeSigningAccountName",
  "CertificateProfileName",
  "CorrelationId",
  "ExcludeCredentials",
  "AccessToken",
];

/** Links of .NET's chain that Node's lacks, so that there is nothing to exclude. */
const DOTNET_ONLY = [
  "SharedTokenCacheCredential",
  "VisualStudioCredential",
  "InteractiveBrowserCredential",
  "BrokerCredential",
];

/** Each matches strings first, to leave them alone, and an unfinished one to the end, so that no text is scanned twice. */
const COMMENTS = /("(?:[^"\\]|\\.)*"?)|\/\/[^\r\n]*|\/\*.*?(?:\*\/|$)/gs;
const TRAILING_COMMAS = /("(?:[^"\\]|\\.)*"?)|,(?=\s*[\]}])/gs;

/** Reads the file that a URI's path names. */
export async function readMetadata({
  path,
  resolvePath,
}: Pick<OpenContext, "path" | "resolvePath">): Promise<Target> {
  const file = resolvePath(filePathOf(path));
  const bytes = await readBounded(file, MAX_BYTES);
  try {
    return parseMetadata(bytes);
  } catch (error) {
    if (!hasCode(error, "INVALID_CONFIG")) throw error;
    throw invalid(`Cannot use ${quote(file)}: ${error.message}`);
  }
}

/** Reads the file's content. Names are matched in any case, and comments and trailing commas are allowed. */
export function parseMetadata(bytes: Uint8Array): Target {
  const fields = new Map<string, unknown>();
  for (const [name, value] of Object.entries(parseObject(decodeText(bytes)))) {
    const field = FIELDS.find((known) => known.toLowerCase() === name.toLowerCase());
    if (field) fields.set(field, value);
    else if (name !== "$schema") throw invalid(`There is no field ${quote(name)}. ${suggest(name, FIELDS)}`);
  }
  const optional = (field: string): string | undefined => {
    const value = fields.get(field) ?? "";
    if (typeof value !== "string") throw invalid(`${field} must be a string.`);
    return value.trim() || undefined;
  };
  const required = (field: string): string => {
    const value = optional(field);
    if (!value)
      throw invalid(`${field} is missing. Copy it from the signing account's page in the Azure portal.`);
    return value;
  };
  return {
    url: parseServiceUrl(required("Endpoint"), "Endpoint"),
    account: required("CodeSigningAccountName"),
    profile: required("CertificateProfileName"),
    correlationId: optional("CorrelationId"),
    accessToken: optional("AccessToken"),
    sources: optional("AccessToken") ? undefined : sourcesLeft(fields.get("ExcludeCredentials") ?? []),
  };
}

function filePathOf(path: string): string {
  try {
    const decoded = path.startsWith("///") ? fileURLToPath(`file:${path}`) : decodeURIComponent(path);
    if (decoded) return decoded;
  } catch {
    throw invalid("The path in the URI has a stray percent sign. Write it as %25.");
  }
  throw invalid(
    "The URI is empty. Write it as artifactsigning://REGION.codesigning.azure.net/ACCOUNT/PROFILE, or artifactsigning:metadata.json.",
  );
}

function parseObject(text: string): object {
  let value: unknown;
  try {
    value = JSON.parse(text.replace(COMMENTS, "$1").replace(TRAILING_COMMAS, "$1"));
  } catch {
    // The parser's message is left out: it quotes the text, which may hold a token.
    throw invalid("It is not JSON. Look for a missing comma or quotation mark.");
  }
  if (typeof value === "object" && value && !Array.isArray(value)) return value;
  throw invalid("It is not a JSON object. Give the metadata.json that SignTool takes with /dmdf.");
}

function sourcesLeft(excluded: unknown): EntraSource[] | undefined {
  if (!Array.isArray(excluded) || excluded.some((name) => typeof name !== "string"))
    throw invalid("ExcludeCredentials must be a list of names.");
  const known = [...Object.values(ENTRA_SOURCES), ...DOTNET_ONLY];
  const classes = excluded.map((name: string) => {
    const found = known.find((candidate) => candidate.toLowerCase() === name.trim().toLowerCase());
    if (!found)
      throw invalid(`ExcludeCredentials has the unknown name ${quote(name)}. ${suggest(name, known)}`);
    return found;
  });
  const all = Object.keys(ENTRA_SOURCES) as EntraSource[];
  const left = all.filter((source) => !classes.includes(ENTRA_SOURCES[source]));
  if (left.length === 0)
    throw invalid("ExcludeCredentials leaves no way to sign in. Take one name out of it.");
  return left.length < all.length ? left : undefined;
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
