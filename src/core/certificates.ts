import type { KeyObject, X509Certificate } from "node:crypto";
import { missingIssuerWarning, orderChain } from "./chain.js";
import type { Job } from "./engine.js";
import { hasCode, KeyhingeError } from "./errors.js";
import { pinnedVersion } from "./selection.js";
import type { VersionOptions } from "./types.js";

/** Ordering checks signatures and costs far more than signing, so it is done once for each list and key. */
const ordered = new WeakMap<object, WeakMap<object, X509Certificate[]>>();

/** `certificates` in order, with the leaf for `publicKey` if that is known. */
export function chainFor(
  certificates: readonly X509Certificate[],
  publicKey: KeyObject | undefined,
): X509Certificate[] {
  const byKey = ordered.get(certificates) ?? new WeakMap<object, X509Certificate[]>();
  ordered.set(certificates, byKey);
  const chain = byKey.get(publicKey ?? certificates) ?? orderChain(certificates, publicKey);
  byKey.set(publicKey ?? certificates, chain);
  return [...chain];
}

/** `certificates`: those given when the key was opened, else those that the backend holds. */
export async function readCertificates(job: Job<VersionOptions>): Promise<X509Certificate[]> {
  const { engine, name, call } = job;
  const pinned = pinnedVersion(job);
  const found = await engine.cache.describeIfAllowed({ name, version: pinned }, call);
  const description = found instanceof KeyhingeError ? undefined : found;
  const version = description?.version ?? pinned;
  job.version = version;
  const arrange = (certificates: readonly X509Certificate[]): X509Certificate[] =>
    chainFor(certificates, description?.publicKey);
  const given = job.defaults.certificates;
  const chain = given
    ? arrange(given)
    : await engine.cache.certificates({ name, version }, call, arrange).catch((error: unknown) => {
        if (hasCode(error, "CERTIFICATE_MISMATCH")) engine.cache.forget(name);
        throw error;
      });
  const warning = missingIssuerWarning(chain);
  if (warning) engine.warn(warning);
  return [...chain];
}
