// Azure Key Vault and Managed HSM on loopback. test/azure/fake-fidelity.test.ts holds it to the real service's replies.
import { randomBytes } from "node:crypto";
import type { IncomingMessage } from "node:http";
import { type Answer, answerWithFault, bodyOf, Faults } from "../../support/faults.js";
import { KeyStore, type StoreOptions } from "./key-store.js";
import { badParameter, checkModel, forbidden, Refusal } from "./protocol.js";
import { type Route, routesOf } from "./routes.js";
import { serve } from "./server.js";

export const TENANT = "11111111-2222-3333-4444-555555555555";

const API_VERSION = /^(7\.[2-6]|20\d\d-\d\d-\d\d(-preview)?)$/;
const CREATES = ["create", "import", "rotate", "restore"];
const THROTTLED = new Refusal(
  429,
  "Throttled",
  "Request was not processed because too many requests were received.",
);
const UNAVAILABLE = new Refusal(503, "ServiceUnavailable", "The service is unavailable.");

/** Requests are counted in `faults` under the name of their permission, such as `sign` or `unwrapKey`. */
export async function startAzureFake(options: StoreOptions & { tls?: { key: string; cert: string } } = {}) {
  const resource = options.hsm ? "managedhsm.azure.net" : "vault.azure.net";
  const host = `fake.${resource}`;
  const store = new KeyStore(options);
  const routes = routesOf(store, `https://${host}`);
  const faults = new Faults();
  /** The permissions of each valid token; undefined for all of them. */
  const tokens = new Map<string, string[] | undefined>();

  function grant(permissions?: string[]) {
    const token = `token-${randomBytes(18).toString("hex")}`;
    tokens.set(token, permissions);
    return token;
  }

  function answer(request: IncomingMessage, url: URL, route: Route | undefined, content: Buffer): Answer {
    const token = /^Bearer (.+)$/.exec(request.headers.authorization ?? "")?.[1] ?? "";
    if (!tokens.has(token)) {
      const challenge = `Bearer authorization="https://login.microsoftonline.com/${TENANT}", resource="https://${resource}"`;
      const { body } = new Refusal(401, "Unauthorized", "AKV10000: Request is missing a valid Bearer token.");
      return { status: 401, headers: { "www-authenticate": challenge }, body };
    }
    if (!API_VERSION.test(url.searchParams.get("api-version") ?? ""))
      throw badParameter("api-version must be specified");
    if (!route) throw badParameter(`Method ${request.method} does not allow this operation.`);
    const { name = "", id } = route.pattern.exec(url.pathname)!.groups ?? {};
    if (!/^[0-9a-z-]{0,127}$/i.test(name))
      throw badParameter(`The request URI contains an invalid name: ${name}`);
    if (tokens.get(token)?.includes(route.permission) === false)
      throw forbidden(
        "Caller is not authorized to perform action on resource.\r\nCaller: appid=0",
        "ForbiddenByRbac",
      );

    let parsed: unknown;
    if (route.model) {
      if (content.length === 0 || request.headers["content-type"] !== "application/json")
        throw badParameter("Request body not specified, or not JSON.");
      parsed = JSON.parse(content.toString());
      checkModel(route.model, parsed);
    }
    const body = route.run({ name, id, body: parsed, url });
    return { status: body ? 200 : 204, body };
  }

  const { endpoint, close } = await serve(async (request, response) => {
    const content = await bodyOf(request);
    const url = new URL(request.url!, `https://${host}`);
    const route = routes.find(
      ({ method, pattern }) => method === request.method && pattern.test(url.pathname),
    );
    const operation = request.headers.authorization ? (route?.permission ?? "unknown") : "challenge";
    const normal = () => {
      try {
        return answer(request, url, route, content);
      } catch (error) {
        if (error instanceof Refusal) return error;
        throw error;
      }
    };
    const fault = faults.next(operation, { creates: CREATES.includes(operation) });
    await answerWithFault(fault, response, { normal, throttled: THROTTLED, unavailable: UNAVAILABLE });
  }, options.tls);

  const accessToken = grant();
  return {
    uri: `azurekms://${host}?endpoint=${endpoint}`,
    keyUri: (name: string) => `azurekms://${host}/${name}?endpoint=${endpoint}`,
    /** The same for a child process, which has only the URI and `env`. */
    envKeyUri: (name: string) =>
      `azurekms://${host}/${name}?endpoint=${endpoint}&access-token-env=AZURE_TOKEN`,
    env: { AZURE_TOKEN: accessToken },
    options: { accessToken },
    endpoint,
    faults,
    store,
    /** A new token with these permissions, or with all. */
    grant,
    revoke: (token: string) => tokens.delete(token),
    close,
  };
}
