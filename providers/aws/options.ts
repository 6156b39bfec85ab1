/** The options of this backend. */
export type AwsOptions = Record<never, never>;

/** The names in {@link AwsOptions}. */
export const awsOptionNames: readonly string[] = [];
