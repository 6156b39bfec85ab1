import type { KeyType, OpenOptions } from "../index.js";

/** The backend to examine. */
export interface ConformanceTarget {
  /** A provider's URI. It is opened several times, to see what a caller with an empty cache sees. */
  uri: string;
  options?: OpenOptions;
  /** Existing keys to sign and decrypt with; they are never changed. Required if the backend has no `create`. */
  keys?: readonly string[];
  /** A well-formed name that no key has, for a backend without `create`. */
  missingKey?: string;
  /** Narrows the types of key that are made. With an empty list, nothing is made. */
  keyTypes?: readonly KeyType[];
  /** The start of the names of the keys that are made. Default `keyhinge-test-`. */
  prefix?: string;
  /** `false` if each opening gives an empty provider, as for `memory:`. */
  persistent?: boolean;
}

/** One check. Cases run one at a time, in any order. */
export interface ConformanceCase {
  readonly name: string;
  /** Rejects if the backend departs from the contract. Gives a note if a part did not apply to it. */
  run(): Promise<string | undefined>;
}

/** A key that the suite made and could not remove. */
export interface Leftover {
  uri: string;
  reason: string;
}

/** The cases that a backend's capabilities call for. */
export interface ConformanceSuite {
  readonly cases: readonly ConformanceCase[];
  /** Deletes the keys that the cases made, and closes the provider. Gives those that remain. */
  close(): Promise<Leftover[]>;
}
