/** The options of `windows:` URIs. A smart card's PIN is the common option `password`. */
export interface WindowsOptions {
  /** Fails rather than let Windows show a dialog, as a service should. */
  silent?: boolean;
}

/** The names in {@link WindowsOptions}. */
export const windowsOptionNames: readonly string[] = ["silent"];
