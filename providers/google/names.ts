// Resource names, and the URIs that hold them.
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";

const ID = /^[\w-]{1,63}$/;
const VERSION = /^[1-9]\d{0,14}$/;
/** A project's id may begin with its organization's domain and a colon. */
const PATH =
  /^\/{0,3}(projects\/[a-z\d][a-z\d.:-]*\/locations\/[a-z\d-]+)(?:\/keyRings\/([^/]+)(?:\/cryptoKeys\/([^/]+)(?:\/(?:cryptoKeyVersions|versions)\/([^/]+))?)?)?\/?$/;

/** What a `gcpkms:` URI names. */
export interface GooglePath {
  /** `projects/P/locations/L`. */
  readonly location: string;
  readonly ring: string | undefined;
  readonly key: string | undefined;
  readonly version: string | undefined;
}

/** Takes apart all between `gcpkms:` and the query. */
export function parsePath(path: string): GooglePath {
  const [, location, ring, key, version] = PATH.exec(path.replace(/%3A/gi, ":")) ?? [];
  const ids = [ring, key].every((id) => id === undefined || ID.test(id));
  if (location && ids && VERSION.test(version ?? "1")) return { location, ring, key, version };
  throw new KeyhingeError(
    "INVALID_CONFIG",
    "The URI names no Cloud KMS resource. Write it as gcpkms://projects/P/locations/L/keyRings/R/cryptoKeys/K, with /cryptoKeyVersions/N for one version.",
  );
}

/** The resource name of a key ring or a key. */
export function childName(parent: string, collection: "keyRings" | "cryptoKeys", id: string): string {
  if (typeof id === "string" && ID.test(id)) return `${parent}/${collection}/${id}`;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${quote(String(id))} cannot be a name in Cloud KMS. Use 1 to 63 letters, digits, hyphens and underscores.`,
  );
}

/** The resource name of a key's version. */
export function versionName(key: string, version: string | undefined): string {
  if (VERSION.test(version ?? "")) return `${key}/cryptoKeyVersions/${version}`;
  throw new KeyhingeError(
    "NOT_FOUND",
    `There is no version ${quote(String(version))}. Cloud KMS numbers a key's versions from 1.`,
  );
}

/** The last part of a resource name. */
export function idOf({ name }: { name?: string | null }): string {
  return name?.slice(name.lastIndexOf("/") + 1) ?? "";
}

/** Whether two names are one resource. A project has both an id and a number, so it is left out. */
export function sameResource(asked: string, answered: string): boolean {
  return asked.slice(asked.indexOf("/locations/")) === answered.slice(answered.indexOf("/locations/"));
}
