import { X509Certificate } from "node:crypto";
import { isBytes, wrongType } from "../core/bytes.js";
import type { CommonOptions } from "../core/definition.js";
import { KeyhingeError, reworded } from "../core/errors.js";
import { readBounded } from "../core/files.js";
import { quote } from "../core/text.js";

const MAX_CERTIFICATE_FILE_BYTES = 4 * 1024 * 1024;

/** The certificates of the `certificate` option or parameter. A string is a path unless it is plainly content. */
export async function loadCertificates(
  given: NonNullable<CommonOptions["certificate"]>,
  resolvePath: (path: string) => string,
): Promise<X509Certificate[] | undefined> {
  if (typeof given !== "string" && !isBytes(given)) {
    const list = [given].flat();
    if (list.every((entry) => entry instanceof X509Certificate)) return list.length > 0 ? list : undefined;
    throw wrongType("The option certificate", "a path, a file's content or X509Certificate objects", given);
  }
  const isPath = typeof given === "string" && !/-----BEGIN|^[A-Za-z0-9+/=\s]{256,}$/.test(given);
  const content = isPath ? await readBounded(resolvePath(given), MAX_CERTIFICATE_FILE_BYTES) : given;
  const { decodeCertificates } = await import("../keydata/index.js");
  try {
    return await decodeCertificates(content);
  } catch (error) {
    // Unnamed, this would read as a fault of the key's own file.
    const source = isPath ? `certificate file ${quote(given)}` : "option certificate";
    throw error instanceof KeyhingeError
      ? reworded(error, `Cannot use the ${source}. ${error.message}`)
      : error;
  }
}
