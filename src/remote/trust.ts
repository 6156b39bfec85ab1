import tls from "node:tls";
import type { NetworkOptions } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { readBounded } from "../core/files.js";

const MAX_CA_FILE_BYTES = 4 * 1024 * 1024;

/** The roots for TLS as PEM: Node's own and the private ones. Undefined if there is no private one. */
export async function trustedRoots({ ca }: NetworkOptions): Promise<string[] | undefined> {
  const source = ca ?? process.env.KEYHINGE_CA_FILE;
  if (!source) return undefined;
  const { decodeCertificates } = await import("../keydata/index.js");
  try {
    const certificates = await decodeCertificates(
      ca ?? (await readBounded(String(source), MAX_CA_FILE_BYTES)),
    );
    return [...(await nodeRoots()), ...certificates.map(String)];
  } catch (error) {
    const setting = ca ? "The option ca must hold PEM certificates" : "KEYHINGE_CA_FILE must name a PEM file";
    throw new KeyhingeError("INVALID_CONFIG", `${setting}. ${(error as Error).message}`, { cause: error });
  }
}

/** Naming any root replaces all that Node trusts, `NODE_EXTRA_CA_CERTS` included, so those are named too. */
async function nodeRoots(): Promise<readonly string[]> {
  const { getCACertificates } = tls as { getCACertificates?: (type: "default") => string[] };
  if (getCACertificates) return getCACertificates("default");
  const path = process.env.NODE_EXTRA_CA_CERTS;
  // Node itself only warns about a file that it cannot read.
  const extra = path ? await readBounded(path, MAX_CA_FILE_BYTES).catch(() => undefined) : undefined;
  return extra ? [...tls.rootCertificates, extra.toString()] : tls.rootCertificates;
}
