// What a service says of itself: its version of the API, its methods, and where its OAuth endpoints are.
import type { Call } from "../../src/core/backend.js";
import type { OpenContext } from "../../src/core/definition.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { parseServiceUrl } from "../../src/core/loopback.js";
import { SharedWork } from "../../src/core/shared-work.js";
import { quote } from "../../src/core/text.js";
import { type Json, listOf, malformed, objectOf, required, textOf, textsOf } from "./json.js";
import type { Transport } from "./transport.js";

/** The reply to `info`. */
export interface ServiceInfo {
  /** What a method's name is appended to. */
  readonly base: string;
  readonly version: 1 | 2;
  readonly methods: readonly string[];
  readonly authTypes: readonly string[];
  readonly reply: Json;
}

/** The endpoints of the authorization server. */
export interface OauthEndpoints {
  readonly authorize: URL | undefined;
  readonly token: URL;
  readonly revoke: URL | undefined;
}

/** Asks once for each, and keeps the answers. */
export class Discovery {
  readonly #transport: Transport;
  readonly #url: URL;
  readonly #endpoint: URL | undefined;
  readonly #allowInsecureHttp: boolean | undefined;
  readonly #shared = new SharedWork();
  #info: ServiceInfo | undefined;
  #oauth: OauthEndpoints | undefined;

  constructor(context: OpenContext, transport: Transport, url: URL) {
    this.#transport = transport;
    this.#url = url;
    this.#endpoint = context.endpoint;
    this.#allowInsecureHttp = context.options.allowInsecureHttp;
  }

  /** The service's description. */
  async info(call: Call): Promise<ServiceInfo> {
    this.#info ??= await this.#shared.join("info", call, () => this.#findInfo(call));
    return this.#info;
  }

  /** The authorization server's endpoints. */
  async oauth(call: Call): Promise<OauthEndpoints> {
    this.#oauth ??= await this.#shared.join("oauth", call, () => this.#findOauth(call));
    return this.#oauth;
  }

  async #findInfo(call: Call): Promise<ServiceInfo> {
    const base = this.#reachable(this.#url.href).href.replace(/\/$/, "");
    if (/\/v\d[\d.]*$/.test(base)) return this.#readInfo(call, base);
    const root = `${base.replace(/\/csc$/, "")}/csc`;
    return this.#readInfo(call, `${root}/v2`).catch((error: unknown) => {
      if (!hasCode(error, "INVALID_CONFIG", "UNSUPPORTED")) throw error;
      return this.#readInfo(call, `${root}/v1`);
    });
  }

  async #readInfo(call: Call, base: string): Promise<ServiceInfo> {
    const url = new URL(`${base}/info`);
    const reply = await this.#transport
      .send(call, { url, method: "info", json: {} })
      .catch((error: unknown) => {
        // NOT_FOUND would say that the credential is missing.
        if (!hasCode(error, "NOT_FOUND")) throw error;
        const message = `There is no CSC service at ${base}. Check the URI's path, which usually ends in /csc/v1 or /csc/v2.`;
        throw new KeyhingeError("INVALID_CONFIG", message);
      });
    const specs = required(reply, "specs", "info");
    const major = /\d+/.exec(specs)?.[0];
    if (major !== "0" && major !== "1" && major !== "2")
      throw new KeyhingeError(
        "UNSUPPORTED",
        `The service has version ${quote(specs)} of the API. Use its /csc/v2 or /csc/v1.`,
      );
    const [methods, authTypes] = [textsOf(reply.methods), textsOf(reply.authType)];
    return { base, version: major === "2" ? 2 : 1, methods, authTypes, reply };
  }

  async #findOauth(call: Call): Promise<OauthEndpoints> {
    const { reply } = await this.info(call);
    const listed = objectOf(listOf(reply.oauth2Servers)[0]);
    const issuer = textOf(reply.oauth2Issuer ?? listed.issuerIdentifier);
    const base = textOf(reply.oauth2 ?? listed.baseUri);
    if (base) {
      const at = (name: string): URL =>
        this.#reachable(`${base.replace(/\/?(\/oauth2\/?)?$/, "")}/oauth2/${name}`);
      return { authorize: at("authorize"), token: at("token"), revoke: at("revoke") };
    }
    if (issuer) return this.#readMetadata(call, issuer.replace(/\/$/, ""));
    const message =
      "The service names no OAuth server. Log in with username and loginPassword, or give accessToken.";
    throw new KeyhingeError("UNSUPPORTED", message);
  }

  /** RFC 8414, or else the older place that OpenID providers use. */
  async #readMetadata(call: Call, issuer: string): Promise<OauthEndpoints> {
    const { origin, pathname } = this.#reachable(issuer);
    const path = pathname.replace(/\/$/, "");
    const method = "the OAuth server's metadata";
    const read = (at: string): Promise<Json> =>
      this.#transport.send(call, { url: new URL(origin + at), method });
    const metadata = await read(`/.well-known/oauth-authorization-server${path}`)
      .catch((error: unknown) => {
        if (!hasCode(error, "NOT_FOUND")) throw error;
        return read(`${path}/.well-known/openid-configuration`);
      })
      .catch((error: unknown) => {
        throw hasCode(error, "NOT_FOUND") ? malformed(method, "document") : error;
      });
    if (textOf(metadata.issuer)?.replace(/\/$/, "") !== issuer)
      throw malformed(method, `issuer ${quote(issuer)}`);
    const [authorize, revoke] = [metadata.authorization_endpoint, metadata.revocation_endpoint].map((url) =>
      textOf(url) ? this.#reachable(String(url)) : undefined,
    );
    return { authorize, token: this.#reachable(required(metadata, "token_endpoint", method)), revoke };
  }

  /** A URL that is safe for credentials, with the URI's `endpoint` in place of the service's own origin. */
  #reachable(text: string): URL {
    const url = parseServiceUrl(text, "The address that the service gave", this.#allowInsecureHttp);
    const replaced = this.#endpoint && url.origin === this.#url.origin;
    return replaced ? new URL(this.#endpoint?.origin + url.pathname + url.search) : url;
  }
}
