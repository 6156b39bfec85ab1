// Key Vault's REST surface, after specification/keyvault/data-plane in Azure/azure-rest-api-specs.
import { publicFields } from "./cryptography.js";
import { operate } from "./key-operations.js";
import type { KeyStore } from "./key-store.js";
import { badParameter, forbidden, KEY_OPERATIONS, MODELS, Refusal } from "./protocol.js";

const MAX_PAGE = 25;

export interface Route {
  method: string;
  pattern: RegExp;
  /** The access policy's name for the operation. */
  permission: string;
  model?: object;
  /** The reply's body; without one the status is 204. */
  run(request: { name: string; id?: string; body: any; url: URL }): object | undefined;
}

/** `origin` is the vault's own name, which need not be where requests arrive. */
export function routesOf(store: KeyStore, origin: string): Route[] {
  const recoveryLevel = store.options.purgeProtection ? "Recoverable" : "Recoverable+Purgeable";
  const kidOf = ({ name, id }) => `${origin}/keys/${name}/${id}`;
  const properties = ({ attributes, tags, certificate }) => ({
    attributes: { ...attributes, recoveryLevel, recoverableDays: 90 },
    tags,
    managed: certificate && true,
  });
  const bundle = (version) => ({
    key: {
      kid: kidOf(version),
      kty: version.kty,
      key_ops: version.operations,
      crv: version.crv,
      ...publicFields(version.key),
    },
    ...properties(version),
    release_policy: version.release_policy,
  });
  const deletion = ({ name, deletedDate, scheduledPurgeDate }) => ({
    recoveryId: `${origin}/deletedkeys/${name}`,
    deletedDate,
    scheduledPurgeDate,
  });
  const deletedBundle = (entry) => ({ ...deletion(entry), ...bundle(entry.versions.at(-1)) });
  const item = (entry) => ({ kid: `${origin}/keys/${entry.name}`, ...properties(entry.versions.at(-1)) });
  const policy = (name, found) => ({ id: `${origin}/keys/${name}/rotationpolicy`, ...found });

  /** The service pages first and filters afterwards, so a page can be short, or empty with more to follow. */
  function page(url: URL, entries: [string, any][], show: (entry) => object | false) {
    const size = Number(url.searchParams.get("maxresults") ?? MAX_PAGE);
    if (!(size >= 1 && size <= MAX_PAGE)) throw badParameter("invalid maxresults");
    const token = url.searchParams.get("$skiptoken");
    const after = token === null ? undefined : Buffer.from(token, "base64url").toString().slice(1);
    // The first page is always empty, so that no caller gets by without following links.
    const rest = entries.filter(([order]) => order > (after ?? "")).sort(([a], [b]) => (a < b ? -1 : 1));
    const taken = after === undefined ? [] : rest.slice(0, size);
    const marker = Buffer.from(`!${taken.at(-1)?.[0] ?? ""}`).toString("base64url");
    const query = `api-version=${url.searchParams.get("api-version")}&$skiptoken=${marker}&maxresults=${size}`;
    return {
      value: taken.map(([, entry]) => show(entry)).filter(Boolean),
      nextLink: rest.length > taken.length ? `${origin}:443${url.pathname}?${query}` : null,
    };
  }

  function getKey({ name, id }) {
    const version = store.version(name, id);
    if (store.options.hidesDisabled && !version.attributes.enabled)
      throw forbidden("Operation get is not allowed on a disabled key.", "KeyDisabled");
    return bundle(version);
  }

  function listVersions({ name, url }) {
    // They come in the order of their ids, not of their age.
    const entries = store.live(name).versions.map((version) => [version.id, version]);
    return page(url, entries, (version) => ({ kid: kidOf(version), ...properties(version) }));
  }

  function certificate({ name, id }) {
    const versions = store.keys.get(name.toLowerCase())?.versions ?? [];
    const version = versions.findLast((entry) => entry.certificate && entry.id === (id ?? entry.id));
    if (!version)
      throw new Refusal(404, "CertificateNotFound", `A certificate with (name/id) ${name} was not found.`);
    return {
      id: `${origin}/certificates/${name}/${version.id}`,
      kid: kidOf(version),
      sid: `${origin}/secrets/${name}/${version.id}`,
      x5t: Buffer.from(version.certificate.fingerprint.replaceAll(":", ""), "hex").toString("base64url"),
      cer: version.certificate.raw.toString("base64"),
      attributes: properties(version).attributes,
      tags: {},
    };
  }

  const use =
    (operation: string) =>
    ({ name, id, body }) => {
      const version = store.version(name, id);
      const fields = Object.entries(operate(version, operation, body, store.now())).map(([field, value]) => [
        field,
        Buffer.isBuffer(value) ? value.toString("base64url") : value,
      ]);
      return { ...(operation !== "verify" && { kid: kidOf(version) }), ...Object.fromEntries(fields) };
    };

  const route = (line: string, permission: string, run: Route["run"], model?: object): Route => {
    const [method, path] = line.split(" ");
    const source = path.replace("NAME", "(?<name>[^/]+)").replace("/VERSION", "(?:/(?<id>[0-9a-f]{32})?)?");
    return { method, pattern: new RegExp(`^${source}$`, "i"), permission, run, model };
  };
  return [
    route("GET /keys", "list", ({ url }) =>
      page(url, [...store.keys], (entry) => entry.state === "live" && item(entry)),
    ),
    route("GET /deletedkeys", "list", ({ url }) =>
      page(
        url,
        [...store.keys],
        (entry) => entry.state === "deleted" && { ...deletion(entry), ...item(entry) },
      ),
    ),
    route("GET /keys/NAME/versions", "list", listVersions),
    route("GET /keys/NAME/VERSION", "get", getKey),
    route("GET /deletedkeys/NAME", "get", ({ name }) => deletedBundle(store.deleted(name))),
    route(
      "POST /keys/NAME/create",
      "create",
      ({ name, body }) => bundle(store.create(name, body)),
      MODELS.create,
    ),
    route("PUT /keys/NAME", "import", ({ name, body }) => bundle(store.import(name, body)), MODELS.import),
    route("POST /keys/NAME/rotate", "rotate", ({ name }) => bundle(store.rotate(name))),
    route(
      "PATCH /keys/NAME/VERSION",
      "update",
      ({ name, id, body }) => bundle(store.update(name, id, body)),
      MODELS.update,
    ),
    route("DELETE /keys/NAME", "delete", ({ name }) => deletedBundle(store.delete(name))),
    route("POST /deletedkeys/NAME/recover", "recover", ({ name }) => bundle(store.recover(name))),
    route("DELETE /deletedkeys/NAME", "purge", ({ name }) => void store.purge(name)),
    route("POST /keys/NAME/backup", "backup", ({ name }) => ({ value: store.backup(name) })),
    route("POST /keys/restore", "restore", ({ body }) => bundle(store.restore(body.value)), MODELS.restore),
    route("GET /keys/NAME/rotationpolicy", "getrotationpolicy", ({ name }) =>
      policy(name, store.policy(name)),
    ),
    route(
      "PUT /keys/NAME/rotationpolicy",
      "setrotationpolicy",
      ({ name, body }) => policy(name, store.setPolicy(name, body)),
      MODELS.policy,
    ),
    ...KEY_OPERATIONS.map((name) =>
      route(`POST /keys/NAME/VERSION/${name}`, name, use(name), MODELS[name] ?? MODELS.cipher),
    ),
    ...(store.options.hsm ? [] : [route("GET /certificates/NAME/VERSION", "certificates/get", certificate)]),
  ];
}
