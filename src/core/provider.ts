import type { Key, KeyProvider } from "./api.js";
import type { Backend } from "./backend.js";
import { readCertificates } from "./certificates.js";
import { decrypt, encrypt } from "./ciphers.js";
import { Engine, type Method, type ProviderSettings } from "./engine.js";
import { KeyhingeError } from "./errors.js";
import { bindKey } from "./key.js";
import { SETTINGS } from "./key-settings.js";
import * as lifecycle from "./lifecycle.js";
import { holdingStreams, isStream } from "./message.js";
import { CALL_OPTIONS, VERSION_OPTIONS } from "./options.js";
import { pagesOf } from "./paging.js";
import * as reading from "./reading.js";
import { sign, signMany } from "./signing.js";
import type * as t from "./types.js";
import { verify } from "./verifying.js";

const SIGN_OPTIONS = [...VERSION_OPTIONS, "algorithm", "dsaEncoding"];
const ENCRYPT_OPTIONS = [...VERSION_OPTIONS, "algorithm", "aad"];

const method = (name: t.Operation, options = CALL_OPTIONS): Method => ({ name, options, needs: name });

const making = (name: t.Operation, options?: string[]): Method => ({
  ...method(name, options),
  makesKey: true,
});

const METHODS = {
  sign: method("sign", SIGN_OPTIONS),
  signMany: { ...method("sign", SIGN_OPTIONS), name: "signMany" },
  verify: method("verify", SIGN_OPTIONS),
  encrypt: method("encrypt", ENCRYPT_OPTIONS),
  decrypt: method("decrypt", ENCRYPT_OPTIONS),
  wrap: method("wrap", ENCRYPT_OPTIONS),
  unwrap: method("unwrap", ENCRYPT_OPTIONS),
  list: { ...method("list", [...CALL_OPTIONS, "details", "deleted", "pageSize"]), keyless: true },
  info: method("info", VERSION_OPTIONS),
  versions: method("versions"),
  publicKey: method("publicKey", VERSION_OPTIONS),
  publicKeys: { name: "publicKeys", options: [...CALL_OPTIONS, "refresh"] },
  certificates: method("certificates", VERSION_OPTIONS),
  resolve: { name: "resolve", options: [...VERSION_OPTIONS, "usage", "algorithm"] },
  create: making("create", [...CALL_OPTIONS, ...SETTINGS, "type"]),
  import: making("import", [...CALL_OPTIONS, ...SETTINGS, "type", "password", "alias"]),
  rotate: making("rotate"),
  update: method("update"),
  delete: method("delete", [...CALL_OPTIONS, "permanent"]),
  recover: method("recover"),
  purge: method("purge"),
  backup: method("backup"),
  restore: making("restore"),
  client: { name: "client", options: CALL_OPTIONS, keyless: true },
} satisfies Record<string, Method>;

/** The one `KeyProvider`, over any backend. */
export function createProvider<Client>(
  backend: Backend<Client>,
  settings: ProviderSettings,
): KeyProvider<Client> {
  const engine = new Engine(backend, settings);
  const reads = <T>(input: unknown, work: () => Promise<T>): Promise<T> =>
    isStream(input) ? holdingStreams([input], work) : work();

  const provider: KeyProvider<Client> = {
    uri: backend.uri,
    capabilities: engine.capabilities,

    sign: (name, input, options) =>
      reads(input, () => engine.run(METHODS.sign, name, options, (job) => sign(job, input))),
    signMany: (name, inputs, options) =>
      holdingStreams(Array.isArray(inputs) ? inputs : [], () =>
        engine.run(METHODS.signMany, name, options, (job) => signMany(job, inputs)),
      ),
    verify: (name, input, signature, options) =>
      reads(input, () => engine.run(METHODS.verify, name, options, (job) => verify(job, input, signature))),
    encrypt: (name, data, options) =>
      engine.run(METHODS.encrypt, name, options, (job) => encrypt(job, data, false)),
    decrypt: (name, data, options) =>
      engine.run(METHODS.decrypt, name, options, (job) => decrypt(job, data, false)),
    wrap: (name, data, options) => engine.run(METHODS.wrap, name, options, (job) => encrypt(job, data, true)),
    unwrap: (name, data, options) =>
      engine.run(METHODS.unwrap, name, options, (job) => decrypt(job, data, true)),

    async *list(options) {
      const pages = pagesOf((cursor) =>
        engine.run(METHODS.list, "", options, (job) => reading.listPage(job, cursor)),
      );
      for await (const page of pages) {
        if (!options?.details || options.deleted) yield* page;
        else
          yield* reading.withDetails(page, (name) =>
            provider.info(name, { signal: options.signal, timeout: options.timeout }),
          );
      }
    },
    async *versions(name, options) {
      const pages = pagesOf((cursor) =>
        engine.run(METHODS.versions, name, options, (job) => reading.versionsPage(job, cursor)),
      );
      for await (const page of pages) yield* page;
    },
    info: (name, options) => engine.run(METHODS.info, name, options, reading.info),
    publicKey: (name, options) => engine.run(METHODS.publicKey, name, options, reading.publicKey),
    publicKeys: (name, options) => engine.run(METHODS.publicKeys, name, options, reading.publicKeys),
    certificates: (name, options) => engine.run(METHODS.certificates, name, options, readCertificates),
    resolve: (name, options) => engine.run(METHODS.resolve, name, options, reading.resolve),

    create: (name, options) => engine.run(METHODS.create, name, options, lifecycle.create),
    import: (name, material, options) =>
      engine.run(METHODS.import, name, options, (job) => lifecycle.importKey(job, material)),
    rotate: (name, options) => engine.run(METHODS.rotate, name, options, lifecycle.rotate),
    update: (name, changes, options) =>
      engine.run(METHODS.update, name, options, (job) => lifecycle.update(job, changes)),
    delete: (name, options) => engine.run(METHODS.delete, name, options, lifecycle.deleteKey),
    recover: (name, options) => engine.run(METHODS.recover, name, options, lifecycle.recover),
    purge: (name, options) => engine.run(METHODS.purge, name, options, lifecycle.purge),
    backup: (name, options) => engine.run(METHODS.backup, name, options, lifecycle.backup),
    restore: (name, backup, options) =>
      engine.run(METHODS.restore, name, options, (job) => lifecycle.restore(job, backup)),

    key: (name): Key<Client> => bindKey(provider, name, keyUriWithDefaults(engine, name)),
    client: (options) =>
      engine.run(METHODS.client, "", options, async ({ call }) => {
        if (backend.client) return backend.client(call);
        throw new KeyhingeError(
          "UNSUPPORTED",
          "This backend has no vendor client. Use the provider's own methods.",
        );
      }),
    close: () => engine.close(),
    [Symbol.asyncDispose]: () => engine.close(),
  };
  return provider;
}

/** A key's URI must open the same thing again, so it keeps a pinned version or algorithm. */
function keyUriWithDefaults(engine: Engine, name: string): string {
  const { version, algorithm } = engine.defaultsOf(name);
  let uri = engine.keyUri(name);
  for (const [parameter, value] of Object.entries({ version, algorithm })) {
    if (value !== undefined)
      uri += `${uri.includes("?") ? "&" : "?"}${parameter}=${encodeURIComponent(value)}`;
  }
  return uri;
}
