import { createHmac, generateKeyPairSync, randomBytes, sign } from "node:crypto";
import fc from "fast-check";
import * as jose from "jose";
import { describe, expect, it } from "vitest";
import {
  InvalidTokenError,
  jwks,
  signJws,
  signJwt,
  verifyJws,
  verifyJwt,
} from "../../src/formats/jwt/index.js";
import { KeyhingeError, openProvider } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { memoryKey } from "../support/memory-keys.js";
import { ecKey, rsaKey } from "../support/model-service.js";
import { expectNoSecrets } from "../support/secrets.js";
import { encode, refused } from "./support.js";

const CASES = [
  ...["RS256", "RS384", "RS512", "PS256", "PS384", "PS512"].map((alg) => [alg, () => rsaKey(0)]),
  ["ES256", ecKey],
  ["ES384", () => generateKeyPairSync("ec", { namedCurve: "P-384" }).privateKey],
  ["ES512", () => generateKeyPairSync("ec", { namedCurve: "P-521" }).privateKey],
  ["EdDSA", () => generateKeyPairSync("ed25519").privateKey],
  ["Ed25519", () => generateKeyPairSync("ed25519").privateKey],
] as [any, () => any][];

async function imported(material, options?) {
  const key = (await openProvider("memory:")).key("tokens");
  await key.import(material, options);
  return key;
}

/** A well-signed token with any header and payload at all. */
function forge(privateKey, header, payload = {}) {
  const input = `${encode(header)}.${encode(payload)}`;
  return `${input}.${sign("sha256", Buffer.from(input), { key: privateKey, dsaEncoding: "ieee-p1363" }).toString("base64url")}`;
}

describe("with jose", () => {
  it.each(CASES)("%s, in both directions", async (alg, generate) => {
    const privateKey = generate();
    const key = await imported(privateKey);
    const set = await jwks(key);
    const ours = await signJwt(
      key,
      { name: "Zoë" },
      { algorithm: alg, issuer: "i", audience: "a", expiresIn: "1m" },
    );
    const { payload, protectedHeader } = await jose.jwtVerify(ours, jose.createLocalJWKSet(set), {
      issuer: "i",
      audience: "a",
    });
    expect(payload).toEqual({
      name: "Zoë",
      iss: "i",
      aud: "a",
      iat: expect.any(Number),
      exp: payload.iat! + 60,
    });
    expect(protectedHeader).toEqual({
      alg,
      typ: "JWT",
      kid: await jose.calculateJwkThumbprint(await jose.exportJWK(privateKey)),
    });
    expect(set.keys[0]).not.toHaveProperty("d");

    for (const kid of [undefined, protectedHeader.kid]) {
      const theirs = await new jose.SignJWT({ sub: "s" }).setProtectedHeader({ alg, kid }).sign(privateKey);
      for (const trusted of [key, [key], set])
        expect((await verifyJwt(theirs, trusted)).payload).toEqual({ sub: "s" });
    }
  });

  it("HS256, in both directions, with no kid and no JWKS", async () => {
    const secret = randomBytes(32);
    const key = await imported(secret, { type: "hmac-256" });
    expect((await jose.jwtVerify(await signJwt(key, {}), secret)).protectedHeader).toEqual({
      alg: "HS256",
      typ: "JWT",
    });
    const theirs = new jose.SignJWT({ a: 1 }).setProtectedHeader({ alg: "HS256", kid: "theirs" });
    await key.rotate();
    expect((await verifyJwt(await theirs.sign(secret), [await memoryKey("ed25519"), key])).payload).toEqual({
      a: 1,
    });
    await refused("signature", verifyJwt(await theirs.sign(randomBytes(32)), key));
    await failsWith("UNSUPPORTED", jwks(key));
  });

  it("a detached JWS, encoded or not", async () => {
    const privateKey = ecKey();
    const key = await imported(privateKey);
    const payload = Buffer.from("$.02\xff", "latin1");
    for (const b64 of [true, false]) {
      const ours = await signJws(key, payload, { detached: true, header: b64 ? {} : { b64 } });
      const [header, empty, signature] = ours.split(".");
      expect(empty).toBe("");
      await jose.flattenedVerify(
        { protected: header, signature, payload: b64 ? payload.toString("base64url") : payload },
        await key.publicKey(),
      );
      const theirs = await new jose.FlattenedSign(payload)
        .setProtectedHeader({ alg: "ES256", b64, crit: ["b64"] })
        .sign(privateKey);
      const token = `${theirs.protected}..${theirs.signature}`;
      expect((await verifyJws(token, key, { payload })).payload).toEqual(payload);
      await refused("signature", verifyJws(token, key, { payload: "other" }));
      await refused("signature", verifyJws(token, key));
    }
    await refused("malformed", verifyJws(await signJws(key, "own"), key, { payload: "own" }));
  });
});

describe("signJwt", () => {
  it("adds no claim unasked, and leaves the caller's alone", async () => {
    const key = await memoryKey("ec-secp256k1");
    const claims = Object.freeze({ iat: 1000 });
    expect(await verifyJwt(await signJwt(key, claims), await jwks(key))).toMatchObject({
      header: { alg: "ES256K" },
    });
    expect(jose.decodeJwt(await signJwt(key, {}))).toEqual({});
    expect(jose.decodeJwt(await signJwt(key, claims, { expiresIn: 5 }))).toEqual({ iat: 1000, exp: 1005 });
  });

  it("lets the header be set, and a key verify a kid that is no thumbprint", async () => {
    const key = await memoryKey("ed25519");
    for (const kid of ["mine", "x".repeat(43), undefined]) {
      const { header } = await verifyJwt(await signJwt(key, {}, { header: { kid, typ: "at+jwt" } }), key);
      expect(header).toEqual({ alg: "EdDSA", typ: "at+jwt", kid });
    }
  });

  it.each([
    [{ exp: new Date() }, {}],
    [{ exp: Number.NaN }, {}],
    [{ aud: [1] }, {}],
    [{ id: 1n }, {}],
    [[], {}],
    [{}, { expiresIn: "soon" }],
    [{}, { expiresIn: -1 }],
    [{}, { expires: 60 }],
    [{}, { header: { alg: "none" } }],
    [{}, { header: { alg: "ES384" }, algorithm: "ES256" }],
    [{}, { header: { b64: false } }],
    [{}, { header: { crit: ["absent"] } }],
  ])("refuses claims %o with options %o", async (claims: any, options: any) => {
    await failsWith("INVALID_ARGUMENT", signJwt(await memoryKey("ec-p256"), claims, options));
  });

  it("makes no token that it would not read", async () => {
    const key = await memoryKey("ec-p256");
    await failsWith("LIMIT_EXCEEDED", signJwt(key, { a: "x".repeat(800_000) }));
    await failsWith("LIMIT_EXCEEDED", signJwt(key, {}, { header: { a: "x".repeat(50_000) } }));
    await failsWith("INVALID_ARGUMENT", signJwt("file:key" as any, {}));
  });
});

describe("the key decides the algorithm", () => {
  it("refuses none, however it is spelled", async () => {
    const key = await memoryKey("ec-p256");
    for (const alg of ["none", "None", "", "RSA-OAEP", "toString"])
      await refused("algorithm", verifyJwt(`${encode({ alg })}.${encode({})}.`, key));
  });

  it("refuses a MAC that is keyed with the public key", async () => {
    const key = await memoryKey("rsa-2048");
    const set = await jwks(key);
    const pem = (await key.publicKey()).export({ type: "spki", format: "pem" });
    for (const kid of [undefined, set.keys[0].kid]) {
      const input = `${encode({ alg: "HS256", kid })}.${encode({})}`;
      const token = `${input}.${createHmac("sha256", pem).update(input).digest("base64url")}`;
      for (const trusted of [key, set]) await refused("algorithm", verifyJwt(token, trusted));
    }
  });

  it("holds a key, a JWK and a caller to their own algorithms", async () => {
    const key = await memoryKey("rsa-2048");
    const token = await signJwt(key, {});
    const fixed = await memoryKey("rsa-2048", { algorithm: "PS256" });
    expect((await jwks(fixed)).keys[0].alg).toBe("PS256");
    expect((await jwks([fixed, key])).keys).toEqual((await jwks(key)).keys);
    const encrypting = await memoryKey("rsa-2048", { usage: "encrypt" });
    for (const trusted of [fixed, await jwks(fixed), encrypting, await memoryKey("hmac-256")])
      await refused("algorithm", verifyJwt(token, trusted));
    await refused("algorithm", verifyJwt(token, key, { algorithms: ["PS256"] }));
    await failsWith("UNSUPPORTED", jwks(encrypting));
  });

  it("never trusts a key that the token brings", async () => {
    const stranger = ecKey();
    const { d, ...jwk } = stranger.export({ format: "jwk" });
    await refused("signature", verifyJwt(forge(stranger, { alg: "ES256", jwk }), await memoryKey("ec-p256")));
  });

  it("refuses a critical parameter unless the caller checks it", async () => {
    const privateKey = ecKey();
    const key = await imported(privateKey);
    const token = forge(privateKey, { alg: "ES256", crit: ["x"], x: 1 });
    await refused("critical-header", verifyJwt(token, key));
    await verifyJwt(token, key, { crit: ["x"] });
    for (const more of [{ crit: [] }, { crit: "x", x: 1 }, { crit: ["x"] }, { b64: false }, { kid: 7 }])
      await refused(
        "malformed",
        verifyJwt(forge(privateKey, { alg: "ES256", ...more }), key, { crit: ["x"] }),
      );
  });
});

describe("a JWK Set", () => {
  it("is searched past entries that cannot verify", async () => {
    const key = await memoryKey("ec-p256");
    const [good] = (await jwks(key)).keys;
    const token = await signJwt(key, {});
    const useless = [
      null,
      7,
      { kty: "oct", k: "AA" },
      { ...good, x: "AA" },
      { ...good, use: "enc" },
      { ...good, key_ops: ["sign"] },
      { ...good, kid: "other" },
    ] as any[];
    await refused("unknown-key", verifyJwt(token, { keys: useless }));
    await verifyJwt(token, { keys: [...useless, good] });
    await verifyJwt(token, { keys: [{ ...good, kid: undefined }] });
  });

  it("is read anew when an entry is edited in place", async () => {
    const key = await memoryKey("ec-p256");
    const set = await jwks(key);
    const token = await signJwt(key, {});
    await verifyJwt(token, set);
    const [{ x, y }] = (await jwks(await memoryKey("ec-p256"))).keys;
    Object.assign(set.keys[0], { x, y });
    await refused("signature", verifyJwt(token, set));
  });

  it("has no say with RSA below 2048 bits", async () => {
    const { privateKey, publicKey } = generateKeyPairSync("rsa", { modulusLength: 1024 });
    await refused(
      "unknown-key",
      verifyJwt(forge(privateKey, { alg: "RS256" }), { keys: [publicKey.export({ format: "jwk" })] }),
    );
  });
});

describe("claims", async () => {
  const privateKey = ecKey();
  const key = await imported(privateKey);
  it.each([
    [{ exp: 1001 }, {}, undefined],
    [{ exp: 1000 }, {}, "expired"],
    [{ exp: 0 }, {}, "expired"],
    [{ exp: -1e300 }, {}, "expired"],
    [{ exp: 971 }, { clockTolerance: "30s" }, undefined],
    [{ exp: 970 }, { clockTolerance: 30 }, "expired"],
    [{ exp: "2000" }, {}, "malformed"],
    [{ exp: null }, {}, "malformed"],
    [{ nbf: 1000, iat: 1000 }, {}, undefined],
    [{ nbf: 1001 }, {}, "not-yet-valid"],
    [{ iat: 1001 }, {}, "not-yet-valid"],
    [{ nbf: 1030, iat: 1030 }, { clockTolerance: 30 }, undefined],
    [{ iat: 941 }, { maxAge: "1m" }, undefined],
    [{ iat: 939 }, { maxAge: "1m" }, "expired"],
    [{}, { maxAge: "1m" }, "missing-claim"],
    [{}, { requiredClaims: ["constructor"] }, "missing-claim"],
    [{ iss: "b" }, { issuer: ["a", "b"] }, undefined],
    [{ iss: "ab" }, { issuer: "a" }, "issuer"],
    [{}, { issuer: "" }, "issuer"],
    [{ iss: ["a"] }, { issuer: "a" }, "malformed"],
    [{ aud: ["x", "a"] }, { audience: "a" }, undefined],
    [{ aud: "abc" }, { audience: "b" }, "audience"],
    [{ aud: "a" }, { audience: [] }, "audience"],
    [{}, { audience: "a" }, "audience"],
    [{ sub: "a" }, { subject: "b" }, "subject"],
    [{}, { type: "application/AT+jwt" }, undefined],
    [{}, { type: "JWT" }, "type"],
    [[], {}, "malformed"],
  ])("%j under %j: %s", async (claims, options, reason) => {
    const token = forge(privateKey, { alg: "ES256", typ: "at+jwt" }, claims);
    const verifying = verifyJwt(token, key, { ...options, currentDate: new Date(1_000_000) });
    if (reason) await refused(reason, verifying);
    else expect((await verifying).payload).toEqual(claims);
  });

  it("blames the caller, not the token, for a bad option or key", async () => {
    for (const options of [
      { audiance: "a" },
      { issuer: null },
      { clockTolerance: Number.NaN },
      { currentDate: 5 },
      { algorithms: ["none"] },
    ])
      await failsWith("INVALID_ARGUMENT", verifyJwt("x", key, options as any));
    for (const keys of [undefined, [], "file:key", {}, null])
      await failsWith("INVALID_ARGUMENT", verifyJwt("x", keys as any));
  });
});

describe("hostile tokens", async () => {
  const key = await memoryKey("ec-p256");
  const token = await signJwt(key, { sub: "user" });

  it("have one spelling each, and are never repeated in an error", async () => {
    const spareBits = token.slice(0, -1) + String.fromCharCode(token.charCodeAt(token.length - 1) + 1);
    for (const bad of [
      `${token}=`,
      `${token}\n`,
      ` ${token}`,
      `${token}.`,
      spareBits,
      "",
      undefined,
      "a".repeat(2 ** 21),
    ])
      expectNoSecrets(await refused("malformed", verifyJwt(bad as any, key)), [token.slice(-40, -2)]);
  });

  it("fail as INVALID_TOKEN after any edit", () =>
    fc.assert(
      fc.asyncProperty(
        fc.nat(token.length),
        fc.nat(3),
        fc.string({ maxLength: 3, unit: "binary" }),
        async (at, cut, added) => {
          const edited = token.slice(0, at) + added + token.slice(at + cut);
          fc.pre(edited !== token);
          await failsWith("INVALID_TOKEN", verifyJwt(edited, key));
        },
      ),
      { seed: 1, numRuns: 1000 },
    ));

  it("give only InvalidTokenError, whatever their header and claims hold", async () => {
    const privateKey = ecKey();
    const signer = await imported(privateKey);
    const members = (...names) => fc.dictionary(fc.constantFrom(...names), fc.jsonValue({ maxDepth: 1 }));
    await fc.assert(
      fc.asyncProperty(
        members("alg", "kid", "crit", "b64", "typ"),
        members("exp", "nbf", "iat", "iss", "aud"),
        async (header, claims) => {
          const error = await verifyJwt(forge(privateKey, { alg: "ES256", ...header }, claims), signer, {
            audience: "never given",
          }).catch((thrown) => thrown);
          expect(error).toBeInstanceOf(InvalidTokenError);
          expect(error).toBeInstanceOf(KeyhingeError);
        },
      ),
      { seed: 2, numRuns: 500 },
    );
  });
});
