// A service that renews its certificate, and with it its key, between preparing and signing.
import { beforeAll, describe, expect, test } from "vitest";
import { KeyhingeError, registerBackend, signLocally } from "../../src/backend.js";
import { signCms, signCmsMany, verifyCms } from "../../src/formats/cms/index.js";
import { openKey } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { type Party, type Pki, party, testPki } from "../x509/pki.js";

let pki: Pki;
let days: Party[];
let schemes = 0;
beforeAll(async () => {
  pki = await testPki();
  days = await Promise.all([0, 1, 2, 3].map((day) => party(`Day ${day}`, { issuer: pki.ca })));
});

/** `renewsAt` lists the signatures, counted from 0, before which the service moves to its next certificate. */
async function service(manner: "throws" | "returns" | "hides", renewsAt: number[]) {
  const state = { day: 0, signatures: 0, batches: [] as number[] };
  const sign = async ({ version }, data) => {
    if (renewsAt.includes(state.signatures++)) state.day++;
    if (manner === "throws" && version !== String(state.day))
      throw new KeyhingeError("CERTIFICATE_MISMATCH", "Renewed.", { retryable: true });
    const { privateKey, chain } = days[state.day];
    const signature = await signLocally(privateKey, "ES256", data);
    return { signature, version: String(state.day), certificates: manner === "hides" ? undefined : chain };
  };
  const backend: any = {
    uri: "renewing:",
    capabilities: { keyTypes: ["ec-p256"] },
    keyUri: () => "renewing:key",
    describe: async () => {
      const { publicKey } = days[state.day].certificate;
      return {
        version: String(state.day),
        type: "ec-p256",
        state: "enabled",
        algorithms: ["ES256"],
        publicKey,
      };
    },
    certificates: async () => days[state.day].chain,
    sign,
    async signMany(request, all) {
      state.batches.push(all.length);
      const made: unknown[] = [];
      for (const data of all) made.push(await sign(request, data));
      return made;
    },
  };
  const scheme = `renewing${++schemes}`;
  registerBackend({ schemes: [scheme], open: () => ({ backend, name: "key" }) });
  return { key: await openKey(`${scheme}:key`), state };
}

async function signerOf(signature: Uint8Array, content: string) {
  const { trusted, signers } = await verifyCms(signature, { content, roots: pki.roots });
  return trusted && signers[0].chain[0].subject;
}

describe.each(["throws", "returns"] as const)("when the service %s on renewal", (manner) => {
  test("the signature is built and made again", async () => {
    const { key, state } = await service(manner, [0]);
    const { signature, certificate } = await signCms(key, "a");
    expect([await signerOf(signature, "a"), certificate.subject, state.signatures]).toEqual([
      "CN=Day 1",
      "CN=Day 1",
      2,
    ]);
  });

  test("each signature of a batch has the certificate that made it", async () => {
    const { key, state } = await service(manner, [2]);
    const contents = ["a", "b", "c", "d"];
    const outcomes = await signCmsMany(key, contents);
    const signers = await Promise.all(
      outcomes.map(({ signature }, index) => signerOf(signature!, contents[index])),
    );
    const before = manner === "returns" ? "CN=Day 0" : "CN=Day 1";
    expect(signers).toEqual([before, before, "CN=Day 1", "CN=Day 1"]);
    expect(state.batches).toEqual([4, manner === "returns" ? 2 : 4]);
  });

  test("signing gives up after three tries", async () => {
    const { key, state } = await service(manner, [0, 1, 2]);
    expect((await failsWith("CERTIFICATE_MISMATCH", signCms(key, "a"))).retryable).toBe(true);
    expect(state.signatures).toBe(3);
  });
});

test("a signature by another key is never returned, even if the service does not say", async () => {
  const { key } = await service("hides", [0]);
  expect((await failsWith("CERTIFICATE_MISMATCH", signCms(key, "a"))).message).toContain("does not verify");
});
