import fc from "fast-check";
import { expect, test } from "vitest";
import { parseCredential } from "../../providers/csc/credentials.js";
import { chooseFactors, factorsOfVersion2 } from "../../providers/csc/factors.js";
import { KeyhingeError } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { cscForTest } from "./setup.js";

const factors = factorsOfVersion2(
  { objects: ["PIN", "OTP", "BRAND", "fallback question"].map((id) => ({ id, type: "Password" })) },
  [],
);
const choose = (expression: string, unavailable = "") =>
  chooseFactors(factors, expression, ({ id }) => id !== unavailable).map(({ id }) => id);
const onlyOurs = (work: () => unknown) => {
  try {
    work();
  } catch (error) {
    if (!(error instanceof KeyhingeError)) throw error;
  }
};

test.each([
  ["PIN AND OTP", "", ["PIN", "OTP"]],
  ["PIN AND (OTP OR fallback question)", "OTP", ["PIN", "fallback question"]],
  ["(PIN)AND(OTP XOR BRAND)", "", ["PIN", "OTP"]],
  ["PIN AND OTP OR BRAND", "PIN", ["BRAND"]],
  ["PIN OR PIN AND OTP", "PIN", ["PIN"]],
])("%s, lacking %j, needs %j", (expression, unavailable, chosen) => {
  expect(choose(expression, unavailable)).toEqual(chosen);
});

test.each(["PIN AND", "(PIN", "PIN)", "PUK", "(".repeat(100_000)])(
  "a malformed expression is refused (%#)",
  (expression) => {
    expect(() => choose(expression)).toThrow(KeyhingeError);
  },
);

test("any expression gives factors or a KeyhingeError", () => {
  const words = fc.array(fc.constantFrom("PIN", "OTP", "AND", "OR", "XOR", "(", ")", "?"), { maxLength: 12 });
  fc.assert(
    fc.property(words, (parts) => onlyOurs(() => choose(parts.join(" ")))),
    { seed: 1, numRuns: 2000 },
  );
});

test("only one password is taken for the PIN, whatever the order", () => {
  const objects = [{ id: "a", generator: "totp" }, { id: "b", label: "SMS code" }, { id: "c" }, { id: "d" }];
  const found = factorsOfVersion2(
    { objects: objects.map((object) => ({ ...object, type: "Password" })) },
    [],
  );
  expect(found.map(({ kind }) => kind)).toEqual(["code", "code", "pin", "code"]);
});

test("a credential is read leniently, and any damage to it gives a KeyhingeError at worst", async () => {
  const { fake } = await cscForTest({ auth: "pin+otp" });
  const good = { ...fake.signing.info({ credentialID: "rsa" }), ...fake.factors.describe(true) };
  const pem = String(fake.signing.credential("rsa").certificates[0]);
  const loose = {
    key: { algo: good.key.algo[0] },
    cert: { certificates: pem },
    SCAL: 2,
    multisign: "5",
    PIN: { presence: true },
  };
  expect(parseCredential("id", loose, { version: 1, methods: [] })).toMatchObject({
    multisign: 5,
    bindsDigests: true,
    factors: [{ kind: "pin" }],
    description: { algorithms: ["RS256", "RS384", "RS512"] },
  });

  const paths =
    "key key.algo key.status cert cert.status cert.certificates auth auth.mode auth.objects auth.objects.0 auth.objects.0.type auth.objects.0.label auth.expression multisign SCAL PIN OTP description";
  const damage = (path: string, value: unknown, version: 1 | 2) => {
    const reply: any = structuredClone(good);
    const names = path.split(".");
    names.slice(0, -1).reduce((at, name) => at[name], reply)[names.at(-1)!] = value;
    onlyOurs(() =>
      expect(parseCredential("id", reply, { version, methods: [] }).multisign).toBeGreaterThan(0),
    );
  };
  const inputs = [
    fc.constantFrom(...paths.split(" ")),
    fc.jsonValue({ maxDepth: 2 }),
    fc.constantFrom(1, 2),
  ] as const;
  fc.assert(fc.property(...inputs, damage), { seed: 1, numRuns: 500 });
});

test.each([
  ["UNAVAILABLE", "info", "<html>Welcome</html>"],
  ["UNSUPPORTED", "info", { specs: "3.0.0.0" }],
  ["UNAVAILABLE", "auth/login", {}],
  ["UNAVAILABLE", "credentials/authorize", { SAD: null }],
  ["UNAVAILABLE", "signatures/signHash", { signatures: [] }],
  ["CERTIFICATE_MISMATCH", "signatures/signHash", { signatures: ["not base64"] }],
])("%s when %s answers %j", async (code, name, body) => {
  const { fake, open } = await cscForTest();
  fake.overrides[name] = () => ({ status: 200, body });
  expect((await failsWith(code, (await open()).sign("text"))).retryable).toBe(false);
});

test("a wrong path is not taken for a missing credential", async () => {
  const { fake, open } = await cscForTest();
  fake.overrides.info = () => ({ status: 404 });
  await failsWith("INVALID_CONFIG", (await open()).info());
});

test("user-id reaches the listing", async () => {
  const { fake, open } = await cscForTest();
  fake.overrides["credentials/list"] = ({ userID }) => ({
    status: 200,
    body: { credentialIDs: [`of ${userID}`] },
  });
  const { provider } = await open({}, fake.options, "&user-id=ann");
  expect((await provider.list()[Symbol.asyncIterator]().next()).value.name).toBe("of ann");
});
