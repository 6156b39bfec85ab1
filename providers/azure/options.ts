/** The options of this backend. */
export type AzureOptions = Record<never, never>;

/** The names in {@link AzureOptions}. */
export const azureOptionNames: readonly string[] = [];
