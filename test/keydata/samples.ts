import { createPrivateKey } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { decodeKeyData } from "../../src/keydata/index.js";
import { root } from "../support/files.js";

export const PASSWORD = "correct horse";

export const samplePath = (file: string) => join(root, "test/fixtures/key-data", file);
export const sample = (file: string) => readFileSync(samplePath(file));
export const sampleText = (file: string) => String(sample(file));

/** The key in every `ec-*` sample. */
export const ecKey = createPrivateKey(sample("ec.pem"));

/** Decodes with the samples' password. */
export const decode = (data: any, { password = PASSWORD, alias = undefined as string | undefined } = {}) =>
  decodeKeyData(data, { password: async () => password, alias });

export const bodyOf = (pem: string) => Buffer.from(pem.replace(/-----.*-----/g, ""), "base64");
export const armoured = (label: string, bytes: Buffer) =>
  `-----BEGIN ${label}-----\n${bytes.toString("base64")}\n-----END ${label}-----\n`;
