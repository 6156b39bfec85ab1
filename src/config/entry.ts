import type { Key, KeyProvider } from "../core/api.js";
import type { CommonOptions } from "../core/definition.js";
import { type Modules, openKeyWith, openProviderWith } from "./open.js";

/** `openKey` and `openProvider`, typed for one backend's options and vendor client. */
export interface TypedEntry<Options, Client> {
  /** Opens a key. Any URI works; this backend's SDK is imported statically, so that bundlers include it. */
  openKey(uri: string | URL | undefined, options?: CommonOptions & Options): Promise<Key<Client>>;
  /** Opens a provider. Any URI works; this backend's SDK is imported statically, so that bundlers include it. */
  openProvider(
    uri: string | URL | undefined,
    options?: CommonOptions & Options,
  ): Promise<KeyProvider<Client>>;
}

/** The exports of a backend's own entry. `modules` holds its statically imported packages, by name. */
export function typedEntry<Options, Client = unknown>(modules: Modules = {}): TypedEntry<Options, Client> {
  return {
    openKey: (uri, options) => openKeyWith(modules, uri, options) as Promise<Key<Client>>,
    openProvider: (uri, options) => openProviderWith(modules, uri, options) as Promise<KeyProvider<Client>>,
  };
}
