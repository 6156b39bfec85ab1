import type * as Identity from "@azure/identity";
import type { Call } from "../core/backend.js";
import { wrongType } from "../core/bytes.js";
import type { OpenContext } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { printable } from "../core/text.js";
import { ENTRA, EntraChain, parseSources } from "./entra-chain.js";
import type { EntraCredential, EntraOptions } from "./entra-options.js";
import type { HttpReply } from "./http.js";
import type { Remote } from "./remote.js";
import { type Token, TokenSource } from "./token-source.js";

const MAX_REASON_LENGTH = 400;

/** The service that tokens are for. */
export interface Audience {
  /** Such as `https://vault.azure.net`. */
  readonly resource: string;
  /** The sign-in host of a sovereign cloud. */
  readonly authorityHost?: string | undefined;
}

/** What a refusal asks of the next token. */
interface Challenge {
  tenantId?: string | undefined;
  claims?: string | undefined;
}

type Obtain = (call: Call, challenge: Challenge) => Promise<Token>;

/** The Entra tokens of one provider. */
export class Entra {
  readonly #tokens: TokenSource;
  #challenge: Challenge = {};

  private constructor(obtain: Obtain) {
    this.#tokens = new TokenSource(async (call) => {
      const token = await obtain(call, this.#challenge);
      this.#challenge = { tenantId: this.#challenge.tenantId };
      return token;
    });
  }

  /** Chooses the credential from the options and the URI. Makes no request. */
  static async open(
    context: Pick<OpenContext<EntraOptions>, "options" | "parameters" | "load">,
    remote: Remote,
    { resource, authorityHost }: Audience,
  ): Promise<Entra> {
    const { options } = context;
    const { credential, accessToken } = options;
    const [first, second] = credentialsGiven(context);
    if (second)
      throw new KeyhingeError("INVALID_CONFIG", `Both ${first} and ${second} say how to sign in. Keep one.`);
    const variable = context.parameters["access-token-env"];
    if (variable !== undefined) return new Entra(async () => tokenIn(variable));
    if (accessToken !== undefined) {
      if (typeof accessToken === "function") return new Entra(() => askForToken(accessToken));
      const token = bareToken(accessToken);
      return new Entra(async () => token);
    }
    if (credential !== undefined) {
      if (typeof credential?.getToken !== "function")
        throw wrongType("credential", "a TokenCredential", credential);
      return new Entra((call, challenge) => signIn(credential, resource, call, challenge));
    }
    const named = options.credentialSource ?? context.parameters.credential;
    const sources = named === undefined ? undefined : parseSources(named);
    const identity = await context.load<typeof Identity>("@azure/identity");
    const chain = new EntraChain(identity, { sources, authorityHost, network: options });
    return new Entra((call, challenge) =>
      remote.request(call, { endpoint: ENTRA }, () => signIn(chain, resource, call, challenge)),
    );
  }

  /**
   * Runs `work` with an `Authorization` header, and once more with a new token if it ends as `UNAUTHENTICATED`.
   * `work` passes each reply to `heed`, so that the new token is for the tenant and claims that a 401 names.
   */
  authorize<Result>(
    call: Call,
    work: (authorization: string, heed: (reply: HttpReply) => void) => Promise<Result>,
  ): Promise<Result> {
    return this.#tokens.use(call, (token) =>
      work(`Bearer ${token.value}`, ({ status, headers }) => {
        if (status === 401 && this.#tokens.held === token)
          this.#challenge = parseChallenge(headers["www-authenticate"]);
      }),
    );
  }
}

/** The settings that say how to sign in, by the names that a user knows them by. */
export function credentialsGiven({
  options,
  parameters,
}: Pick<OpenContext<EntraOptions>, "options" | "parameters">): string[] {
  const { credential, accessToken, credentialSource } = options;
  const all = {
    credential,
    accessToken,
    credentialSource,
    "the URI's credential": parameters.credential,
    "the URI's access-token-env": parameters["access-token-env"],
  };
  return Object.entries(all).flatMap(([name, value]) => (value === undefined ? [] : [name]));
}

/** The resource in a challenge is ignored: a server must not choose whose token it is given. */
function parseChallenge(header = ""): Challenge {
  const tenantId = /\bauthorization(?:_uri)?="https:\/\/[^/"]+\/([\w.-]+)/.exec(header)?.[1];
  const claims = /\bclaims="([\w+/=-]+)"/.exec(header)?.[1];
  return {
    tenantId: tenantId === "common" ? undefined : tenantId,
    claims: claims && Buffer.from(claims, "base64").toString(),
  };
}

function bareToken(text: unknown, source = "accessToken"): Token {
  if (typeof text !== "string")
    throw wrongType("accessToken", "a string, or a function that gives one", text);
  const value = text.trim().replace(/^Bearer +/i, "");
  if (/^[!-~]+$/.test(value) && !/^["{]/.test(value)) return { value };
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `${source} is empty, or holds more than a token. Pass the token alone, as from: az account get-access-token --query accessToken --output tsv`,
  );
}

/** The variable is not named in an error: what was given for its name may be the token itself. */
function tokenIn(variable: string): Token {
  const source = "The variable that access-token-env names";
  const text = process.env[variable];
  if (text?.trim()) return bareToken(text, source);
  throw new KeyhingeError("UNAUTHENTICATED", `${source} is empty or not set. Put an access token in it.`);
}

async function askForToken(ask: () => string | Promise<string>): Promise<Token> {
  try {
    return bareToken(await ask());
  } catch (error) {
    if (error instanceof KeyhingeError) throw error;
    throw new KeyhingeError("UNAUTHENTICATED", "The accessToken function failed. See this error's cause.", {
      cause: error,
    });
  }
}

async function signIn(
  credential: EntraCredential,
  resource: string,
  call: Call,
  challenge: Challenge,
): Promise<Token> {
  try {
    const options = { ...challenge, abortSignal: call.signal, enableCae: true };
    const issued = await credential.getToken([`${resource}/.default`], options);
    if (!issued?.token) throw new Error("The credential gave no token");
    return { value: issued.token, expiresAt: issued.expiresOnTimestamp };
  } catch (error) {
    if (error instanceof KeyhingeError) throw error;
    throw new KeyhingeError(
      "UNAUTHENTICATED",
      `No token for ${resource} could be had. ${reasonOf(error)} Run az login, set the AZURE_* variables of a service principal, or pass credential or accessToken.`,
      { cause: error },
    );
  }
}

/** A chain's own message runs to a page, so each of its sources gets one sentence. */
function reasonOf(error: unknown): string {
  const { errors, name, message } = Object(error) as { errors?: unknown[]; name?: string; message?: string };
  // A parser's message quotes what it read, which may be a token.
  if (name === "SyntaxError") return "The credential could not read its reply.";
  if (Array.isArray(errors) && errors.length > 1)
    return errors.map((entry) => reasonOf(entry).replace(/(?<=\.) .*/s, "")).join(" ");
  if (Array.isArray(errors) && errors.length === 1) return reasonOf(errors[0]);
  const [line = ""] = String(message ?? error)
    .trim()
    .split(/\r?\n/);
  return `${printable(line.slice(0, MAX_REASON_LENGTH)).replace(/\.?\s*$/, "")}.`;
}
