import { type EntraOptions, entraOptionNames } from "../../src/remote/entra-options.js";

/** The options of Azure Key Vault and Managed HSM. */
export interface AzureOptions extends EntraOptions {
  /**
   * A ready `KeyClient` for the URI's vault, in place of a credential. Its own network settings apply. Make it
   * with `retryOptions: { maxRetries: 0 }`, or it may create or rotate a key twice.
   */
  client?: { readonly vaultUrl: string };
}

/** The names in {@link AzureOptions}. */
export const azureOptionNames: readonly string[] = [...entraOptionNames, "client"];
