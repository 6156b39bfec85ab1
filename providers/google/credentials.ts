// Every source of credentials, as the headers of a request.
import { resolve } from "node:path";
import type { googleAuthLibrary } from "google-gax";
import type { Call } from "../../src/core/backend.js";
import { isBytes } from "../../src/core/bytes.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { readBounded } from "../../src/core/files.js";
import { decodeText, printable } from "../../src/core/text.js";
import { statusError } from "../../src/remote/failures.js";
import type { Http } from "../../src/remote/http.js";
import type { Remote } from "../../src/remote/remote.js";
import type { Token } from "../../src/remote/token-source.js";
import { type GoogleOptions, googleOptionNames } from "./options.js";
import type { Foundation } from "./sdk.js";

const SCOPES = ["https://www.googleapis.com/auth/cloud-platform"];
const MAX_FILE_BYTES = 1024 * 1024;
const TOKEN_ENDPOINT = "Google's token service";

/** How long a token is used before the caller's function or auth client is asked again. */
const BORROWED_LIFETIME = 60_000;
/** A self-signed JWT lasts an hour, but the library does not say so. */
const SELF_SIGNED_LIFETIME = 50 * 60_000;

/** A token, and all the headers that go with it. */
export interface GoogleToken extends Token {
  readonly headers: Readonly<Record<string, string>>;
}

/** What obtaining a token may need. */
export interface TokenTools {
  readonly remote: Remote;
  readonly http: Http;
  readonly foundation: () => Foundation;
  readonly endpoint: URL;
  readonly project: string;
}

type Obtain = (call: Call) => Promise<GoogleToken>;

/** Checks the options, and gives the function that obtains a token. The URI's source wins over the options'. */
export function tokenObtainer(context: OpenContext<GoogleOptions>, tools: TokenTools): Obtain {
  const { "access-token-env": variable, "credential-file": file } = context.parameters;
  const { accessToken, authClient, credentials, keyFilename } = context.options;
  if (variable && file)
    throw misconfigured("The URI has both access-token-env and credential-file. Keep one.");
  const given = googleOptionNames.filter(
    (name) => context.options[name as keyof GoogleOptions] !== undefined,
  );
  if (given.length > 1)
    throw misconfigured(`The options ${given.join(" and ")} exclude each other. Keep one.`);

  const fromFile =
    (path: string): Obtain =>
    (call) =>
      logIn(tools, call, () => readCredentials(path));
  if (variable) return async () => bare(process.env[variable], "The variable that access-token-env names");
  if (file) return fromFile(context.resolvePath(file));
  if (accessToken !== undefined) {
    const read = async (): Promise<unknown> =>
      typeof accessToken === "function" ? accessToken() : accessToken;
    return async () => bare(await read().catch(refusedBy("accessToken")), "The option accessToken");
  }
  if (authClient !== undefined) {
    if (typeof authClient?.getRequestHeaders !== "function")
      throw wrongOption("authClient", "a Google auth client");
    return () => tokenOf(authClient, tools.endpoint, BORROWED_LIFETIME).catch(refusedBy("authClient"));
  }
  if (keyFilename !== undefined) {
    if (typeof keyFilename !== "string" || /^\s*\{/.test(keyFilename))
      throw wrongOption("keyFilename", "a path");
    return fromFile(resolve(keyFilename));
  }
  const parsed =
    credentials === undefined ? undefined : parseCredentials(credentials, "The option credentials");
  return (call) => logIn(tools, call, async () => parsed);
}

function bare(token: unknown, source: string): GoogleToken {
  const value = typeof token === "string" ? token.trim() : "";
  if (/^[!-~]+$/.test(value))
    return {
      value,
      headers: { authorization: `Bearer ${value}` },
      expiresAt: Date.now() + BORROWED_LIFETIME,
    };
  throw new KeyhingeError(
    "UNAUTHENTICATED",
    `${source} holds no access token. Give the token alone, as gcloud auth print-access-token prints it.`,
  );
}

async function tokenOf(
  client: NonNullable<GoogleOptions["authClient"]>,
  endpoint: URL,
  lifetime: number,
): Promise<GoogleToken> {
  // Before version 10 the library gives a plain object.
  const headers = Object.fromEntries(
    new Headers((await client.getRequestHeaders(`${endpoint.origin}/`)) as never),
  );
  const expiry = (client as { credentials?: { expiry_date?: number } }).credentials?.expiry_date;
  const expiresAt = Math.min(expiry || Infinity, Date.now() + lifetime);
  return { value: headers.authorization ?? "", headers, expiresAt };
}

async function readCredentials(path: string): Promise<object> {
  const content = await readBounded(path, MAX_FILE_BYTES).catch((error: Error) => {
    throw new KeyhingeError("UNAUTHENTICATED", `The credentials cannot be read. ${error.message}`);
  });
  return parseCredentials(content, `The file ${printable(path)}`);
}

function parseCredentials(given: unknown, source: string): object {
  try {
    const text = isBytes(given) ? decodeText(given) : given;
    const parsed = typeof text === "string" ? JSON.parse(text.trim()) : text;
    if (typeof parsed.type !== "string" && typeof parsed.client_email !== "string") throw new TypeError();
    // A key that has been through an environment variable often has its line ends escaped twice.
    return parsed.private_key
      ? { ...parsed, private_key: parsed.private_key.replaceAll("\\n", "\n") }
      : parsed;
  } catch {
    throw new KeyhingeError(
      "UNAUTHENTICATED",
      `${source} holds no Google credentials. Give the JSON of a service account key or of a federation configuration.`,
    );
  }
}

/** Each attempt has a new auth client: the library would keep a refused token, and cache a failure. */
function logIn(tools: TokenTools, call: Call, read: () => Promise<object | undefined>): Promise<GoogleToken> {
  return tools.remote.request(call, { endpoint: TOKEN_ENDPOINT }, async (signal) => {
    let outage: unknown;
    const fetchImplementation: typeof fetch = async (url, init) => {
      const reply = await tools.http.fetch(url, { ...init, signal }).catch((error: unknown) => {
        outage = error;
        throw error;
      });
      const { status, headers } = reply;
      const failure = statusError({ status, headers: Object.fromEntries(headers) }, TOKEN_ENDPOINT);
      outage = failure.retryable ? failure : undefined;
      return reply;
    };
    const credentials = await read();
    try {
      const client = await newAuthClient(tools, credentials, fetchImplementation);
      return await tokenOf(client, tools.endpoint, SELF_SIGNED_LIFETIME);
    } catch (error) {
      throw outage ?? loginFailure(error, credentials === undefined);
    }
  });
}

/** An auth client whose requests are under our proxy, CA, deadline and retries. */
async function newAuthClient(
  { foundation, project }: TokenTools,
  credentials: googleAuthLibrary.JWTInput | undefined,
  fetchImplementation: typeof fetch,
): Promise<NonNullable<GoogleOptions["authClient"]>> {
  const { GoogleAuth, googleAuthLibrary: library } = foundation();
  const clientOptions = {
    transporterOptions: { fetchImplementation, retryConfig: { shouldRetry: () => false } },
  };
  // As in the SDK's own clients, a service account key signs its own token, and makes no request.
  const selfSigned = { useJWTAccessWithScope: true };
  if (credentials && (credentials.type ?? "service_account") === "service_account") {
    const {
      client_email: email,
      private_key: key,
      private_key_id: keyId,
      quota_project_id: quotaProjectId,
    } = credentials;
    const account = { ...clientOptions, email, key, keyId, quotaProjectId, scopes: SCOPES };
    if (!email || !key) throw new Error("The key lacks client_email or private_key");
    return Object.assign(new library.JWT(account), selfSigned);
  }
  // The library's general reader prints a notice, so the usual federation, by a file or a URL, goes round it.
  const { credential_source: source } = (credentials ?? {}) as { credential_source?: object };
  if (
    credentials?.type === "external_account" &&
    source &&
    !("environment_id" in source || "executable" in source)
  ) {
    const pool = { ...credentials, ...clientOptions, scopes: SCOPES };
    return withOneTransport(new library.IdentityPoolClient(pool as never));
  }
  // Without a project the library runs gcloud and asks the metadata server for one.
  const auth = Object.assign(
    new GoogleAuth({ scopes: SCOPES, projectId: project, clientOptions }),
    selfSigned,
  );
  // The library does not pass the options to an impersonation's source.
  const fromJSON = auth.fromJSON.bind(auth);
  auth.fromJSON = (json, options) => withOneTransport(fromJSON(json, { ...options, ...clientOptions }));
  return credentials ? auth.fromJSON(credentials) : auth.getClient();
}

/** A federation's token exchange would otherwise have a transport of its own. */
function withOneTransport<Client extends { transporter: unknown }>(client: Client): Client {
  const { stsCredential } = client as { stsCredential?: { transporter: unknown } };
  if (stsCredential) stsCredential.transporter = client.transporter;
  return client;
}

function loginFailure(cause: unknown, ambient: boolean): KeyhingeError {
  const reason = new KeyhingeError("UNAUTHENTICATED", "", { cause }).cause as Error & { status?: number };
  // The metadata server is the one issuer that the library reaches by itself.
  if (reason.status === 429 || Number(reason.status) >= 500)
    return statusError({ status: Number(reason.status), headers: {} }, TOKEN_ENDPOINT);
  const said = reason.message ? `: ${printable(reason.message.slice(0, 300)).replace(/\.$/, "")}` : "";
  const message = ambient
    ? `No Application Default Credentials work${said}. Run gcloud auth application-default login, set GOOGLE_APPLICATION_CREDENTIALS, or pass credentials or accessToken.`
    : `The credentials give no token${said}. Check that they are whole and still valid.`;
  return new KeyhingeError("UNAUTHENTICATED", message, { cause });
}

function refusedBy(option: string): (cause: unknown) => never {
  return (cause) => {
    throw new KeyhingeError(
      "UNAUTHENTICATED",
      `The option ${option} gave no token. See this error's cause.`,
      { cause },
    );
  };
}

function wrongOption(name: string, expected: string): KeyhingeError {
  return new KeyhingeError("INVALID_ARGUMENT", `The option ${name} must be ${expected}.`);
}

function misconfigured(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
