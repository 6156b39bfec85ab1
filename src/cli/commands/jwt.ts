import { KeyhingeError } from "../../core/errors.js";
import { decodeText, quote } from "../../core/text.js";
import type { Jwks, PublicJwk } from "../../formats/jwt/index.js";
import type { SignatureAlgorithm } from "../../index.js";
import { defineCommand, UsageError } from "../command.js";
import type { Cli } from "../context.js";
import { ALGORITHM, algorithmOf, KEY, KEYS, OUTPUT, recordOf, secondsOf, VERSION } from "../flags.js";
import { isTerminal } from "../stdio.js";

/** Above the longest token, and the largest JWK Set, also in UTF-16. */
const MAX_INPUT_BYTES = 16 * 1024 * 1024;

/** Strings too, so that digits inside one are passed over. */
const JSON_SCALAR = /"[^"\\]*(?:\\.[^"\\]*)*"|[-\d][\d.eE+-]*/g;

/** A token, even one that is cut short, begins with `{` in base64url. As a file's name it would be printed. */
const LITERAL_TOKEN = /^\s*(Bearer\s|eyJ[^.]*\.[^.]*\.|e[wy][\w-]{17,}\.ey)/i;

const library = () => import("../../formats/jwt/index.js");

const durationOf = (flag: string, text: string | undefined): number | undefined =>
  text === undefined ? undefined : text === "0" ? 0 : secondsOf(flag, text);

const anyOf = (values: string[]): string[] | undefined => (values.length > 0 ? values : undefined);

async function readText(cli: Cli, path: string): Promise<string> {
  const text = decodeText(await cli.read(path, MAX_INPUT_BYTES));
  if (!text.includes("\ufffd")) return text;
  throw new KeyhingeError("INVALID_ARGUMENT", `${quote(path)} is not Unicode text. Save it as UTF-8.`);
}

function parseObject(text: string, what: string): Record<string, unknown> {
  let value: unknown;
  try {
    value = JSON.parse(text);
  } catch {
    // The parser's message would quote the text.
  }
  if (typeof value === "object" && value !== null && !Array.isArray(value))
    return value as Record<string, unknown>;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${what} must be one JSON object. Check its quotes and commas.`,
  );
}

/** JSON.parse rounds a long id without a word, and the claims would then speak of somebody else. */
function quoteLargeNumbers(json: string): string {
  const isLarge = (scalar: string): boolean => Math.abs(Number(scalar)) > Number.MAX_SAFE_INTEGER;
  return json.replace(JSON_SCALAR, (scalar) => (isLarge(scalar) ? `"${scalar}"` : scalar));
}

/** A JWK Set, or one JWK as `public-key` writes it. */
async function readJwks(cli: Cli, path: string): Promise<Jwks> {
  if (/^https?:\/\//i.test(path))
    throw new UsageError("--jwks takes a file, and fetches nothing. Download the JWK Set first.");
  const found = parseObject(await readText(cli, path), quote(path));
  if (Array.isArray(found.keys)) return { keys: found.keys };
  if (typeof found.kty === "string") return { keys: [found as PublicJwk] };
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${quote(path)} is not a JWK Set: it has no list of "keys". Give the file that the issuer's jwks_uri names.`,
  );
}

async function readClaims(cli: Cli, source: string): Promise<Record<string, unknown>> {
  const text = source.trimStart().startsWith("{") ? source : await readText(cli, source);
  const claims = parseObject(text, "The claims");
  if (quoteLargeNumbers(text) === text) return claims;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    "A number in the claims is too large to keep exactly. Put it in quotes.",
  );
}

/** `keyhinge jwt sign`. */
export const jwtSign = defineCommand({
  summary: "Sign a JSON Web Token",
  operands: "[CLAIMS]",
  flags: {
    key: KEY,
    issuer: { value: "ISS", help: "Set iss" },
    subject: { value: "SUB", help: "Set sub" },
    audience: { value: "AUD", many: true, help: "Set aud" },
    "expires-in": { value: "DURATION", help: "Set iat to now, and exp this much later" },
    claim: { value: "NAME=VALUE", many: true, help: "Set a claim to a string" },
    header: { value: "NAME=VALUE", many: true, help: "Set a header parameter, such as typ or kid" },
    algorithm: ALGORITHM,
    version: VERSION,
    output: OUTPUT,
  },
  details:
    "CLAIMS is a JSON file, or the JSON itself, and the options replace its claims. If neither it nor an option names a claim, standard input is read.",
  examples: [
    "keyhinge jwt sign --key file:keys/tokens --subject user-7 --audience orders --expires-in 15m",
    "keyhinge jwt sign --key file:keys/tokens claims.json",
  ],
  async run(cli, [operand], flags) {
    const { issuer, subject, audience, version } = flags;
    const expiresIn = durationOf("expires-in", flags["expires-in"]);
    const algorithm =
      flags.algorithm === "EdDSA" ? "EdDSA" : algorithmOf<SignatureAlgorithm>(flags.algorithm);
    const header = recordOf("header", flags.header);
    const extra = recordOf("claim", flags.claim);
    const source = operand ?? (issuer || subject || audience.length + flags.claim.length > 0 ? "{}" : "-");
    if (operand === undefined && source === "-" && isTerminal(0))
      throw new UsageError("No claims are given. Name a JSON file, or pass options such as --subject.");
    const key = await cli.key(flags.key);
    const how = { inputs: [source], secret: true };
    cli.checkOutput(flags.output ?? "-", { ...how, text: true });
    const claims = { ...(await readClaims(cli, source)), ...extra };
    const aud = audience.length > 1 ? audience : audience[0];
    const options = { issuer, subject, audience: aud, expiresIn, header, algorithm, version } as const;
    const token = await (await library()).signJwt(key, claims, options);
    await cli.output(flags.output, `${token}\n`, { key: key.uri, token }, how);
  },
});

/** `keyhinge jwt verify`. */
export const jwtVerify = defineCommand({
  summary: "Check a JSON Web Token, and print its claims",
  operands: "[TOKEN]",
  flags: {
    key: KEYS,
    jwks: { value: "FILE", many: true, help: "A JWK Set to trust" },
    issuer: { value: "ISS", many: true, help: "Demand this iss" },
    subject: { value: "SUB", help: "Demand this sub" },
    audience: { value: "AUD", many: true, help: "Demand this in aud" },
    type: { value: "TYP", help: "Demand this typ, such as at+jwt" },
    require: { value: "CLAIM", many: true, help: "Demand a claim, such as exp" },
    "clock-tolerance": { value: "DURATION", help: "How far the issuer's clock may be off (default 0)" },
    "max-age": { value: "DURATION", help: "How long ago iat may be" },
    algorithm: { ...ALGORITHM, many: true, help: "Accept only this of the key's algorithms" },
  },
  details: "TOKEN is a file, or the token itself; by default standard input. A bad token is exit status 1.",
  examples: [
    "keyhinge jwt verify --key file:keys/tokens --audience orders token.jwt",
    "keyhinge jwt verify --jwks jwks.json --issuer https://id.example < token.jwt",
  ],
  async run(cli, [source = "-"], flags) {
    const options = {
      issuer: anyOf(flags.issuer),
      subject: flags.subject,
      audience: anyOf(flags.audience),
      type: flags.type,
      requiredClaims: flags.require,
      clockTolerance: durationOf("clock-tolerance", flags["clock-tolerance"]),
      maxAge: durationOf("max-age", flags["max-age"]),
      algorithms: anyOf(flags.algorithm)?.map((name) => algorithmOf(name) as SignatureAlgorithm),
    };
    const keys = flags.key.length === 0 && flags.jwks.length > 0 ? [] : await cli.keys(flags.key);
    const sets = await Promise.all(flags.jwks.map((path) => readJwks(cli, path)));
    const text = LITERAL_TOKEN.test(source) ? source : decodeText(await cli.read(source, MAX_INPUT_BYTES));
    const token = text.trim().replace(/^Bearer\s+/i, "");
    const { header } = await (await library()).verifyJwt(token, [...keys, ...sets], options);
    const claims = Buffer.from(token.split(".")[1] as string, "base64url").toString();
    const payload: unknown = JSON.parse(quoteLargeNumbers(claims));
    cli.result(JSON.stringify(payload, null, 2).split("\n"), { valid: true, header, payload });
  },
});

/** `keyhinge jwks`. */
export const jwks = defineCommand({
  summary: "Print the JWK Set of every enabled version",
  operands: "[KEY...]",
  flags: { key: KEYS, output: OUTPUT },
  examples: ["keyhinge jwks --key file:keys/tokens -o jwks.json"],
  async run(cli, operands, flags) {
    const set = await (await library()).jwks(await cli.keys([...flags.key, ...operands]));
    if (set.keys.length === 0) cli.warn("No version is enabled, so the set is empty.");
    const text = JSON.stringify(set, null, 2);
    const toFile = flags.output !== undefined && flags.output !== "-";
    if (toFile) await cli.write(flags.output as string, `${text}\n`);
    cli.result(toFile ? [] : text.split("\n"), set);
  },
});
