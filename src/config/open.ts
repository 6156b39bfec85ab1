import { parseAlgorithm } from "../core/algorithms.js";
import type { Key, KeyProvider } from "../core/api.js";
import type { BackendDefinition, CommonOptions, OpenContext } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { publish } from "../core/events.js";
import { bindKey } from "../core/key.js";
import { parseServiceUrl } from "../core/loopback.js";
import { rememberOptions } from "../core/opened-with.js";
import { createProvider } from "../core/provider.js";
import { printable, quote, suggest } from "../core/text.js";
import { loadCertificates } from "./certificate-option.js";
import { loadDependency } from "./dependencies.js";
import { type Located, locate } from "./named-keys.js";
import { checkOpenOptions } from "./open-options.js";
import { passwordSource } from "./password.js";
import { resolveIn } from "./paths.js";
import { findBackend } from "./registry.js";

/** Optional dependencies that are already imported, by package name. */
export type Modules = Readonly<Record<string, unknown>>;

const COMMON_PARAMETERS = ["certificate", "algorithm", "version"];

/** Opens the key that a URI names, for a caller or for the backend of `parent`. Closing it closes its provider. */
export async function openKeyWith(
  modules: Modules,
  uri: unknown,
  options: CommonOptions = {},
  parent?: Located,
): Promise<Key> {
  const { provider, name } = await open(modules, uri, options, "key", parent);
  try {
    if (name === undefined) {
      throw invalid(
        `${printable(provider.uri)} names a provider, not a key. Add the key's name, or use openProvider.`,
      );
    }
    return bindKey(provider, name, provider.key(name).uri, provider.close);
  } catch (error) {
    await provider.close();
    throw error;
  }
}

/** Opens the provider that a URI names, or that holds the key it names. */
export async function openProviderWith(
  modules: Modules,
  uri: unknown,
  options: CommonOptions = {},
): Promise<KeyProvider> {
  return (await open(modules, uri, options, "provider")).provider;
}

async function open(
  modules: Modules,
  uri: unknown,
  options: CommonOptions,
  target: OpenContext["target"],
  parent?: Located,
): Promise<{ provider: KeyProvider; name: string | undefined }> {
  checkOpenOptions(options);
  const located = await locate(uri, parent?.folder);
  const definition = await findBackend(located.scheme);
  checkParameters(located, definition);
  const context = contextFor(located, options, target, modules);
  // One level is all that a login needs, and it cannot go round in a circle.
  if (parent)
    context.openKey = () =>
      Promise.reject(invalid("A key that is used to log in cannot need a key itself. Use another."));

  const { parameters } = located;
  const algorithm = parameters.algorithm === undefined ? undefined : uriAlgorithm(parameters.algorithm);
  const certificates = parameters.certificate
    ? await loadCertificates(parameters.certificate, context.resolvePath)
    : options.certificate
      ? await loadCertificates(options.certificate, (path) => resolveIn(".", path))
      : undefined;

  const { backend, name, version: versionInPath } = await definition.open(context);
  const version = versionInPath ?? parameters.version;
  if (version !== undefined && (name === undefined || version !== (parameters.version ?? version))) {
    await backend.close?.();
    throw invalid(
      name === undefined
        ? "The URI has a version but no key. Add the key's name."
        : "The URI names two versions. Keep one.",
    );
  }
  const { timeout, cacheTtl, onEvent } = options;
  const provider = createProvider(backend, {
    timeout,
    cacheTtl,
    onEvent,
    name,
    defaults: { algorithm, version, certificates },
    decodeKey: async (material, how) => (await import("../keydata/index.js")).decodeKeyData(material, how),
  });
  rememberOptions(provider, options);
  return { provider, name };
}

function checkParameters({ scheme, parameters }: Located, definition: BackendDefinition): void {
  const own = definition.parameters ?? [];
  const known = [...COMMON_PARAMETERS, ...own, ...(own.includes("endpoint") ? ["insecure-http"] : [])];
  for (const [name, value] of Object.entries(parameters)) {
    if (!known.includes(name)) {
      const secret = /^(password|pin|token|secret|access-?token|client-?secret)$/i.test(name)
        ? " Secrets stay out of URIs."
        : "";
      throw invalid(
        `${scheme}: URIs have no parameter ${quote(name)}.${secret} ${suggest(secret ? `${name}-env` : name, known)}`,
      );
    }
    if (value === "" && name !== "pin-value")
      throw invalid(`The URI's ${name} is empty. Give it a value, or take it out.`);
  }
}

function contextFor(
  located: Located,
  given: CommonOptions,
  target: OpenContext["target"],
  modules: Modules,
): OpenContext {
  const { scheme, path, parameters, folder } = located;
  const insecure = parameters["insecure-http"];
  if (insecure !== undefined && insecure !== "true" && insecure !== "false")
    throw invalid("insecure-http must be true or false.");
  const options = insecure === "true" ? { ...given, allowInsecureHttp: true } : given;
  const resolvePath = (relative: string): string => resolveIn(folder, relative);
  return {
    scheme,
    path,
    parameters,
    target,
    options,
    endpoint: parameters.endpoint
      ? parseServiceUrl(parameters.endpoint, "The URI's endpoint", options.allowInsecureHttp)
      : undefined,
    resolvePath,
    password: passwordSource(parameters, options.password, resolvePath),
    load: async <Module>(name: string) =>
      (modules[name] as Module | undefined) ?? loadDependency<Module>(name),
    openKey(uri) {
      const { proxy, ca, onEvent } = options;
      return openKeyWith(modules, uri, { proxy, ca, onEvent }, located);
    },
    emit: (event) => publish(event, options.onEvent),
  };
}

function uriAlgorithm(name: string): ReturnType<typeof parseAlgorithm> {
  try {
    return parseAlgorithm(name);
  } catch (error) {
    throw invalid((error as Error).message);
  }
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
