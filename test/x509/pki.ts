// Keys and certificates for tests, as files that outside tools can read too.
import { generateKeyPairSync, type KeyObject, type X509Certificate } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { pathToFileURL } from "node:url";
import { vi } from "vitest";
import {
  createCertificate,
  createCsr,
  type IssueOptions,
  issueCertificate,
} from "../../src/formats/x509/index.js";
import { type Key, openKey } from "../../src/index.js";
import { tempFolder } from "../support/files.js";
import { ecKey } from "../support/model-service.js";

export { ecKey, rsaKey } from "../support/model-service.js";

export const curveKey = (namedCurve: string) => generateKeyPairSync("ec", { namedCurve }).privateKey;
export const edKey = () => generateKeyPairSync("ed25519").privateKey;

/** A date so many days from now. */
export const inDays = (days: number) => new Date(Date.now() + days * 86_400_000);

export interface Party {
  privateKey: KeyObject;
  /** Opened with its chain. */
  key: Key;
  uri: string;
  certificate: X509Certificate;
  chain: X509Certificate[];
  keyFile: string;
  chainFile: string;
}

let folder: string | undefined;
let files = 0;

/** Writes a file with a new name that ends as `name` does. */
export function scratchFile(name: string, content: string | Uint8Array) {
  folder ??= tempFolder();
  const path = join(folder, `${++files}-${name}`);
  writeFileSync(path, content, { mode: 0o600 });
  return path;
}

export const keyFileOf = (privateKey: KeyObject) =>
  scratchFile("key.pem", privateKey.export({ type: "pkcs8", format: "pem" }));

/** A key with a certificate: from `issuer`, or else self-signed. */
export async function party(
  name: string,
  {
    issuer,
    privateKey = ecKey(),
    ...options
  }: IssueOptions & { issuer?: Party; privateKey?: KeyObject } = {},
): Promise<Party> {
  const keyFile = keyFileOf(privateKey);
  const bare = await openKey(keyFile);
  const subject = name.includes("=") ? name : `CN=${name}`;
  const certificate = issuer
    ? await issueCertificate(issuer.key, await createCsr(bare, { subject }), options)
    : await createCertificate(bare, { subject, ...options });
  const chain = [certificate, ...(issuer?.chain ?? [])];
  const chainFile = scratchFile("chain.pem", chain.join(""));
  const uri = `${pathToFileURL(keyFile)}?certificate=${encodeURIComponent(chainFile)}`;
  return { privateKey, key: await openKey(uri), uri, certificate, chain, keyFile, chainFile };
}

const LONG = { notBefore: inDays(-1000), notAfter: inDays(1000) };

/** A root, an intermediate CA, and a code signer and a timestamp authority below that. */
export async function testPki(signerKey = ecKey()) {
  const root = await party("Root", { preset: "ca", ...LONG });
  const ca = await party("Issuing CA", { issuer: root, preset: "ca", ...LONG });
  const signer = await party("Signer", {
    issuer: ca,
    preset: "code-signing",
    privateKey: signerKey,
    notBefore: inDays(-10),
  });
  const authority = await party("Authority", { issuer: ca, preset: "timestamping", ...LONG });
  return { root, ca, signer, authority, roots: root.certificate };
}

export type Pki = Awaited<ReturnType<typeof testPki>>;

/** Runs `work` with the clock at another time. */
export async function onDay<T>(days: number, work: () => Promise<T>) {
  vi.useFakeTimers({ toFake: ["Date"], now: inDays(days) });
  try {
    return await work();
  } finally {
    vi.useRealTimers();
  }
}
