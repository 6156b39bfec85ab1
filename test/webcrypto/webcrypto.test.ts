import { webcrypto } from "node:crypto";
import { describe, expect, it } from "vitest";
import { toWebCrypto } from "../../src/formats/webcrypto/index.js";
import { failsWith } from "../support/errors.js";
import { memoryKey } from "../support/memory-keys.js";

const native = webcrypto.subtle;
const data = new TextEncoder().encode("data");
const ES256 = { name: "ECDSA", hash: "SHA-256" };

describe("toWebCrypto", () => {
  it.each([
    ["rsa-2048", undefined, "RSASSA-PKCS1-v1_5"],
    ["rsa-2048", "RS512", { name: "rsassa-pkcs1-v1_5", hash: { name: "sha-512" } }],
    ["rsa-2048", "PS384", { name: "RSA-PSS", saltLength: 48 }],
    ["ec-p256", undefined, ES256],
    ["ec-p521", undefined, { name: "ECDSA", hash: { name: "SHA-512" } }],
    ["ed25519", undefined, "Ed25519"],
  ])("signs with %s %s what Node's own WebCrypto verifies", async (type, algorithm: any, parameters) => {
    const { crypto, cryptoKey, publicKey } = await toWebCrypto(await memoryKey(type), { algorithm });
    const signature = await crypto.subtle.sign(parameters, cryptoKey, data.buffer);
    expect(signature).toBeInstanceOf(ArrayBuffer);
    expect(await native.verify(parameters, publicKey!, signature, data)).toBe(true);
    expect(await crypto.subtle.verify(parameters, publicKey!, signature, data.subarray(1))).toBe(false);
    expect(cryptoKey).toMatchObject({
      type: "private",
      extractable: false,
      usages: ["sign"],
      algorithm: publicKey!.algorithm,
    });
  });

  it("stays on the version of its public key, and signs the data as it was at the call", async () => {
    const key = await memoryKey("ec-p256");
    const { crypto, cryptoKey, publicKey } = await toWebCrypto(key);
    await key.rotate();
    const reused = Uint8Array.from(data);
    const signing = crypto.subtle.sign(ES256, cryptoKey, new DataView(reused.buffer));
    reused.fill(0);
    expect(await native.verify(ES256, publicKey!, await signing, data)).toBe(true);
  });

  it("makes and checks MACs", async () => {
    const key = await memoryKey("hmac-256");
    const { crypto, cryptoKey, publicKey } = await toWebCrypto(key);
    const mac = await crypto.subtle.sign("HMAC", cryptoKey, data);
    expect([publicKey, await key.verify(data, new Uint8Array(mac))]).toEqual([undefined, true]);
    await key.rotate();
    expect(await crypto.subtle.verify("HMAC", cryptoKey, mac, data)).toBe(true);
    expect(await crypto.subtle.verify("HMAC", cryptoKey, mac, mac)).toBe(false);
  });

  it("decrypts and unwraps what Node's own WebCrypto encrypts", async () => {
    const { crypto, cryptoKey, publicKey } = await toWebCrypto(
      await memoryKey("rsa-2048", { usage: "encrypt" }),
      { usage: "encrypt" },
    );
    const ciphertext = await native.encrypt("RSA-OAEP", publicKey!, data);
    expect(new Uint8Array(await crypto.subtle.decrypt("RSA-OAEP", cryptoKey, ciphertext))).toEqual(data);
    await failsWith(
      "UNSUPPORTED",
      crypto.subtle.decrypt({ name: "RSA-OAEP", label: data }, cryptoKey, ciphertext),
    );
    await failsWith("UNSUPPORTED", crypto.subtle.sign("RSA-OAEP", cryptoKey, data));
    const secret = await crypto.subtle.generateKey({ name: "AES-GCM", length: 256 }, true, ["encrypt"]);
    for (const format of ["raw", "jwk"] as const) {
      const wrapped = await crypto.subtle.wrapKey(format, secret, publicKey!, "RSA-OAEP");
      const unwrapped = await crypto.subtle.unwrapKey(
        format,
        wrapped,
        cryptoKey,
        "RSA-OAEP",
        "AES-GCM",
        true,
        ["encrypt"],
      );
      expect(await crypto.subtle.exportKey("jwk", unwrapped)).toEqual(await native.exportKey("jwk", secret));
    }
  });

  it("refuses parameters that the key would not honour, and any export", async () => {
    const ec = await toWebCrypto(await memoryKey("ec-p256"));
    const pss = await toWebCrypto(await memoryKey("rsa-2048"), { algorithm: "PS256" });
    const { subtle } = ec.crypto;
    for (const parameters of ["ECDSA", { ...ES256, hash: "SHA-1" }, "Ed25519", undefined] as any)
      await failsWith("UNSUPPORTED", subtle.sign(parameters, ec.cryptoKey, data));
    for (const parameters of [{ saltLength: 20 }, { saltLength: 32, hash: "SHA-512" }])
      await failsWith("UNSUPPORTED", subtle.sign({ name: "RSA-PSS", ...parameters }, pss.cryptoKey, data));
    await failsWith("UNSUPPORTED", subtle.exportKey("pkcs8", ec.cryptoKey));
    await failsWith("INVALID_ARGUMENT", subtle.sign(ES256, ec.cryptoKey, "text" as any));
    await failsWith("UNSUPPORTED", toWebCrypto(await memoryKey("aes-256"), { usage: "encrypt" }));
  });
});
