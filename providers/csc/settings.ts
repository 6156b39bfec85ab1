// What the URI and the options say, checked and merged. The URI wins over an option.
import type { Key } from "../../src/core/api.js";
import type { OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { readSecretFile } from "../../src/core/files.js";
import { isLoopback, parseServiceUrl } from "../../src/core/loopback.js";
import { suggest } from "../../src/core/text.js";
import { type CscOptions, cscOptionNames } from "./options.js";

const SECRETS = {
  accessToken: "access-token",
  loginPassword: "login-password",
  clientSecret: "client-secret",
  refreshToken: "refresh-token",
} as const;
const GRANTS = ["client-credentials", "authorization-code"] as const;

/** The parameters that name a file. */
export const FILE_PARAMETERS = ["password", ...Object.values(SECRETS)].map((name) => `${name}-file`);

/** The parameters of a `csc:` URI. */
export const PARAMETERS = [
  ...[
    "credential",
    "endpoint",
    "username",
    "user-id",
    "client-id",
    "client-key",
    "client-key-id",
    "grant",
    "redirect-uri",
  ],
  ...["password", ...Object.values(SECRETS)].map((name) => `${name}-env`),
  ...FILE_PARAMETERS,
];

/** Reads a secret, each time afresh. */
export type Secret = () => Promise<string>;

/** The key that signs the client's assertions. One that the URI names is opened when it is first needed. */
export interface ClientKey {
  open(): Promise<NonNullable<CscOptions["clientKey"]>>;
  close(): Promise<void>;
}

/** How to log in. */
export interface LoginSettings extends Readonly<Record<keyof typeof SECRETS, Secret | undefined>> {
  readonly username: string | undefined;
  readonly clientId: string | undefined;
  readonly clientKey: ClientKey | undefined;
  readonly clientKeyId: string | undefined;
  readonly grant: (typeof GRANTS)[number] | undefined;
  readonly redirectUri: string | undefined;
}

/** The service's URL as the URI has it, with no final slash. */
export function serviceUrlOf({ path }: OpenContext): URL {
  if (!/^\/\/[^/]/.test(path) || path.includes("#"))
    throw misconfigured("The URI names no host. Write it as csc://HOST/PREFIX/csc/v2?credential=ID.");
  return parseServiceUrl(`https:${path.replace(/\/+$/, "")}`, "The URI");
}

/** The login that the URI and the options ask for. */
export function loginSettingsOf(context: OpenContext<CscOptions>): LoginSettings {
  const { parameters, options } = context;
  checkTypes(options);
  const login: LoginSettings = {
    accessToken: secretOf(context, "accessToken"),
    loginPassword: secretOf(context, "loginPassword"),
    clientSecret: secretOf(context, "clientSecret"),
    refreshToken: secretOf(context, "refreshToken"),
    username: parameters.username ?? options.username,
    clientId: parameters["client-id"] ?? options.clientId,
    clientKey: clientKeyOf(context),
    clientKeyId: parameters["client-key-id"] ?? options.clientKeyId,
    grant: GRANTS.find((grant) => grant === parameters.grant),
    redirectUri: redirectUriOf(parameters["redirect-uri"]),
  };
  if (parameters.grant && !login.grant)
    throw misconfigured(`The URI's grant is unknown. ${suggest(parameters.grant, GRANTS)}`);
  checkCombination(login);
  return login;
}

function checkTypes(options: CscOptions): void {
  for (const name of cscOptionNames) {
    const value: unknown = options[name as keyof CscOptions];
    const expected = value === undefined ? undefined : unmetType(name, value);
    if (expected) throw new KeyhingeError("INVALID_ARGUMENT", `The option ${name} must be ${expected}.`);
  }
}

function unmetType(name: string, value: unknown): string | undefined {
  if (name.startsWith("on")) return typeof value === "function" ? undefined : "a function";
  if (name === "approvalTimeout")
    return typeof value === "number" && value > 0 ? undefined : "a positive number";
  if (name === "clientKey")
    return typeof Object(value).resolve === "function" ? undefined : "the result of openKey";
  return typeof value === "string" || (name === "accessToken" && typeof value === "function")
    ? undefined
    : "a string";
}

function checkCombination(login: LoginSettings): void {
  const given = (...names: (keyof LoginSettings)[]): string[] => names.filter((name) => login[name]);
  for (const rivals of [
    given("accessToken", "username", "refreshToken", "grant"),
    given("clientSecret", "clientKey"),
  ])
    if (rivals.length > 1) throw misconfigured(`${rivals.join(" and ")} exclude each other. Keep one.`);
  if (given("username", "loginPassword").length === 1)
    throw misconfigured(
      "Basic login needs both username and loginPassword (in a URI, login-password-env). The PIN is password.",
    );
  if (login.username?.includes(":"))
    throw misconfigured("Basic login cannot carry a colon in the user name. Check username.");
  const [orphan] = login.clientId ? [] : given("clientSecret", "clientKey", "grant", "redirectUri");
  if (orphan)
    throw misconfigured(`${orphan} belongs to an OAuth client. Give clientId too (in a URI, client-id).`);
  if (login.clientKeyId && !login.clientKey)
    throw misconfigured("clientKeyId names the clientKey. Give that too.");
}

function secretOf(context: OpenContext<CscOptions>, name: keyof typeof SECRETS): Secret | undefined {
  const stem = SECRETS[name];
  const { [`${stem}-env`]: variable, [`${stem}-file`]: file } = context.parameters;
  const option = context.options[name];
  if (variable && file) throw misconfigured(`The URI has both ${stem}-env and ${stem}-file. Keep one.`);
  if (!variable && !file && option === undefined) return undefined;
  const source = variable
    ? `The variable that ${stem}-env names`
    : file
      ? `The file that ${stem}-file names`
      : `The option ${name}`;
  const read = async (): Promise<unknown> => {
    if (variable) return process.env[variable];
    if (file) return readSecretFile(context.resolvePath(file));
    return typeof option === "function" ? option() : option;
  };
  return async () => {
    const secret = await read().catch((cause: unknown) => {
      const reason = cause instanceof KeyhingeError ? cause.message : "See this error's cause.";
      throw new KeyhingeError("UNAUTHENTICATED", `${source} cannot be read. ${reason}`, { cause });
    });
    // A password may end in a space, and a token never does.
    const text = typeof secret !== "string" ? "" : name.endsWith("Token") ? secret.trim() : secret;
    if (text === "") throw new KeyhingeError("UNAUTHENTICATED", `${source} is empty or not set. Set it.`);
    return text;
  };
}

function clientKeyOf(context: OpenContext<CscOptions>): ClientKey | undefined {
  const uri = context.parameters["client-key"];
  const { clientKey } = context.options;
  if (!uri) return clientKey && { open: async () => clientKey, close: async () => {} };
  // The provider's URI repeats this one, and is shown in errors and events.
  if (/pin-value/i.test(uri))
    throw misconfigured("The URI in client-key holds a PIN. Use pin-source or password-env there.");
  let opened: Promise<Key> | undefined;
  return {
    open() {
      opened ??= context.openKey(uri).catch((error: unknown) => {
        opened = undefined;
        throw error;
      });
      return opened;
    },
    close: async () => (await opened?.catch(() => undefined))?.close(),
  };
}

function redirectUriOf(text: string | undefined): string | undefined {
  if (text === undefined) return undefined;
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol === "http:" && isLoopback(url)) return text;
  throw misconfigured("redirect-uri must be on this machine. Write it as http://127.0.0.1:PORT/PATH.");
}

function misconfigured(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
