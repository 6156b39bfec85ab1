import { randomBytes } from "node:crypto";
import * as jose from "jose";
import { describe, expect, it } from "vitest";
import { jwks, signJwt, verifyJwt } from "../../src/formats/jwt/index.js";
import { KeyhingeError } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { memoryKey } from "../support/memory-keys.js";
import { ecKey, modelService } from "../support/model-service.js";
import { encode, refused } from "./support.js";

const kidOf = (privateKey) => jose.calculateJwkThumbprint(privateKey.export({ format: "jwk" }));

describe("rotation", () => {
  it("keeps tokens alive, until their version is disabled", async () => {
    const key = await memoryKey("ec-p256");
    const old = await signJwt(key, {});
    await key.rotate();
    const fresh = await signJwt(key, {});
    const kids = [fresh, old].map((token) => jose.decodeProtectedHeader(token).kid);
    expect((await jwks(key)).keys.map(({ kid }) => kid)).toEqual(kids);
    await verifyJwt(old, key);

    await key.update({ version: 1, enabled: false });
    for (const trusted of [key, await jwks(key)]) {
      await refused("unknown-key", verifyJwt(old, trusted));
      await verifyJwt(fresh, trusted);
    }
    await key.update({ enabled: false });
    expect((await refused("unknown-key", verifyJwt(fresh, key))).cause.code).toBe("KEY_DISABLED");
    expect(await jwks(key)).toEqual({ keys: [] });
  });

  it("in the middle of a call does not make kid name another version", async () => {
    const service = modelService([ecKey()]);
    service.before = (operation) => operation === "sign" && service.rotate();
    const token = await signJwt(await service.open(), {});
    expect(service.versions).toHaveLength(2);
    expect(jose.decodeProtectedHeader(token).kid).toBe(await kidOf(service.versions[0].key));
    await jose.jwtVerify(token, jose.createLocalJWKSet(await jwks(await service.open())));
  });

  it("that retires the cached version costs a retry, not a token", async () => {
    const service = modelService([ecKey()]);
    const key = await service.open();
    await signJwt(key, {});
    service.rotate();
    service.versions[0].state = "disabled";
    expect(jose.decodeProtectedHeader(await signJwt(key, {})).kid).toBe(await kidOf(service.versions[1].key));
    await failsWith("KEY_DISABLED", signJwt(key, {}, { version: 1 }));
  });

  it("by another process is noticed at its first token", async () => {
    const service = modelService([ecKey()]);
    const verifier = await service.open();
    await verifyJwt(await signJwt(verifier, {}), verifier);
    service.rotate();
    await verifyJwt(await signJwt(await service.open(), {}), verifier);
  });
});

describe("requests", () => {
  it("are one for a warm signature, and none to verify", async () => {
    const service = modelService([ecKey(), ecKey()]);
    const key = await service.open();
    await verifyJwt(await signJwt(key, {}), key);
    service.requests.length = 0;
    await verifyJwt(await signJwt(key, {}), key);
    expect(service.requests).toEqual(["sign"]);
  });

  it("stay few under a flood of unknown kids", async () => {
    const service = modelService([ecKey()]);
    const key = await service.open();
    const [, payload, signature] = (await signJwt(key, {})).split(".");
    const started = performance.now();
    for (let count = 0; count < 400; count++) {
      const header = {
        alg: count % 3 ? "ES256" : "HS256",
        kid: randomBytes(count % 2 ? 32 : 8).toString("base64url"),
      };
      await failsWith("INVALID_TOKEN", verifyJwt(`${encode(header)}.${payload}.${signature}`, key));
    }
    expect(service.requests.length).toBeLessThanOrEqual(7 + (performance.now() - started) / 5000);
  });

  it("need only the permission to sign, given the algorithm", async () => {
    const service = modelService([ecKey()]);
    service.denied = ["describe", "versions"];
    const key = await service.open();
    await signJwt(key, {}, { algorithm: "ES256", header: { kid: "mine" } });
    expect(service.requests).toEqual(["sign"]);
    expect(jose.decodeProtectedHeader(await signJwt(key, {}, { algorithm: "ES256" }))).toEqual({
      alg: "ES256",
      typ: "JWT",
    });
  });
});

describe("an outage", () => {
  it("is not the token's fault, and does not hold up the tokens of other keys", async () => {
    const service = modelService([ecKey()]);
    const token = await signJwt(await service.open(), {});
    const healthy = await memoryKey("ec-p256");
    const both = [await service.open(), healthy];
    service.before = () => Promise.reject(new KeyhingeError("UNAVAILABLE", "Down."));
    await failsWith("UNAVAILABLE", verifyJwt(token, both));
    await failsWith("UNAVAILABLE", jwks(both));

    service.before = () => new Promise(() => {});
    const giveUp = new AbortController();
    await verifyJwt(await signJwt(healthy, {}), both, { signal: giveUp.signal, timeout: Infinity });
    giveUp.abort();
  });
});
