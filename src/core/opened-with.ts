import type { KeyProvider } from "./api.js";
import type { CommonOptions } from "./definition.js";

/** The open options that also hold for requests made on a key's behalf, such as for a timestamp. */
export type SharedOptions = Pick<CommonOptions, "proxy" | "ca" | "onEvent">;

const shared = new WeakMap<KeyProvider, SharedOptions>();

/** Notes what a provider was opened with. */
export function rememberOptions(provider: KeyProvider, { proxy, ca, onEvent }: SharedOptions): void {
  shared.set(provider, { proxy, ca, onEvent });
}

/** What a provider was opened with. */
export function openedWith(provider: KeyProvider): SharedOptions {
  return shared.get(provider) ?? {};
}
