import { X509Certificate } from "node:crypto";
import { isBytes, wrongType } from "../../core/bytes.js";
import { KeyhingeError, reworded } from "../../core/errors.js";
import type { Bytes } from "../../core/types.js";

/** Parsed certificates, or the content of files that hold them: PEM, DER or PKCS#7. Never a path. */
export type Certificates = Bytes | X509Certificate | readonly (Bytes | X509Certificate)[];

/** The certificates in an option, which `what` names. */
export async function readCertificates(
  given: Certificates | undefined,
  what: string,
): Promise<X509Certificate[] | undefined> {
  if (given === undefined) return undefined;
  const lists = [given].flat().map(async (entry) => {
    if (entry instanceof X509Certificate) return [entry];
    if (typeof entry !== "string" && !isBytes(entry))
      throw wrongType(what, "X509Certificate objects or the content of certificate files", entry);
    const { decodeCertificates } = await import("../../keydata/index.js");
    return decodeCertificates(entry).catch((error: unknown) => {
      throw error instanceof KeyhingeError
        ? reworded(error, `Cannot read the ${what}. ${error.message}`)
        : error;
    });
  });
  return (await Promise.all(lists)).flat();
}
