// The preset, on a fake card with the flags that users report. It runs in a real child process.
import { verify } from "node:crypto";
import { mkdirSync, realpathSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { expect, test, vi } from "vitest";
import { findModule } from "../../providers/pkcs11/module-path.js";
import { simplySignPlaces } from "../../providers/pkcs11/simplysign.js";
import { collect } from "../../src/testing/checks.js";
import { A, certificateObject, keyObjects, PIN } from "../fakes/pkcs11/index.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { fakeToken } from "./support.js";

const { signer } = certifiedKeys;
const DATA = Buffer.from("data");
const LOGIN_REQUIRED = 0x4;

function fakeCard(token: object = {}, device: object = {}) {
  const objects = [
    keyObjects(signer.key, "", "3a4b", { [A.PRIVATE]: false, [A.DECRYPT]: true })[0],
    certificateObject(signer.certificate, "5C1D09E7", "3a4b"),
  ];
  const fake = fakeToken({ label: "Code Signing", pin: "", objects, ...token }, device);
  return { ...fake, uri: `simplysign:?module-path=${fake.path}` };
}

test.each([0, LOGIN_REQUIRED])(
  "a card without a PIN (flags %i) signs with its one key, asking nothing",
  async (flags) => {
    const fake = fakeCard({ flags });
    const password = vi.fn();
    const key = await fake.openKey(fake.uri, { password });
    expect(verify("sha256", DATA, signer.key, (await key.sign(DATA)).signature)).toBe(true);
    expect((await key.certificates()).map(String)).toEqual([String(signer.certificate)]);
    expect((await key.info()).algorithms).toEqual(["RS256", "RS384", "RS512"]);
    expect(key.uri).toBe(`simplysign:type=private?module-path=${fake.path}`);
    expect([password.mock.calls, fake.device.calls]).toEqual([[], []]);
  },
);

test("a card with a PIN needs it, and is listed and selected like any token", async () => {
  const fake = fakeCard({ pin: PIN });
  await failsWith("BAD_PASSWORD", (await fake.openKey(fake.uri, { password: undefined })).sign(DATA));
  const entries = await collect((await fake.openProvider(fake.uri)).list());
  expect(entries).toMatchObject([{ name: "id=%3A%4B", details: { certificate: "5C1D09E7" } }]);
  await (await fake.openKey(fake.uri.replace(":", ":object=5C1D09E7"))).sign(DATA);
});

test.each([
  ["shows no slot", { slots: [] }],
  ["shows an empty slot", { slots: [undefined] }],
  ["fails to start", { faults: { C_Initialize: ["GENERAL_ERROR"] } }],
])("a module that %s is logged out, until somebody logs in", async (_, state) => {
  const fake = fakeCard({}, state);
  const key = await fake.openKey(fake.uri);
  expect((await failsWith("UNAUTHENTICATED", key.sign(DATA))).message).toContain("logged out");
  await failsWith("UNAUTHENTICATED", collect(key.provider.list()));
  Object.assign(fake.device, { slots: [fake.token], faults: {} });
  fake.save();
  await key.sign(DATA);
});

test.each(["C_GetSlotList", "C_SignInit"])(
  "a module that hangs in %s times out, says why, and is replaced",
  async (name) => {
    const fake = fakeCard({}, { faults: { [name]: ["hang"] } });
    const key = await fake.openKey(fake.uri);
    const error = await failsWith("TIMEOUT", key.sign(DATA, { timeout: 1500 }));
    expect(error.message).toContain("logged out");
    fake.device.faults = {};
    fake.save();
    await key.sign(DATA, { timeout: 100_000 });
  },
);

test("a card that claims to have no PIN, and has one, loses one try and then takes the PIN", async () => {
  const fake = fakeCard({ pin: PIN, hidesPinLength: true });
  const uri = `${fake.uri}&isolate=false`;
  const key = await fake.openKey(uri, { password: undefined });
  for (const _ of [1, 2]) await failsWith("BAD_PASSWORD", key.sign(DATA));
  await (await fake.openKey(uri)).sign(DATA);
  expect(fake.token.logins).toEqual(["", PIN]);
});

test("a module that crashes is started again", async () => {
  const fake = fakeCard({}, { faults: { C_SignInit: [undefined, "crash"] } });
  const key = await fake.openKey(fake.uri);
  expect((await key.sign(DATA)).signature).toEqual((await key.sign(DATA)).signature);
});

test.each([
  ["win32", "C:\\Windows/System32/SimplySignPKCS.dll", []],
  ["darwin", "usr/local/lib/libSimplySignPKCS.dylib", []],
  [
    "darwin",
    "usr/local/lib/SimplySignPKCS/SimplySignPKCS-MS-1.1.24.dylib",
    ["SimplySignPKCS-MS-1.1.9.dylib"],
  ],
  [
    "linux",
    "opt/SimplySignDesktop/SimplySignPKCS_64-MS-1.0.20.so",
    ["SimplySignPKCS_64-MS-1.0.9.so", "libz.so"],
  ],
] as const)("on %s the module is found at %s", async (platform, path, decoys) => {
  const root = realpathSync(tempFolder());
  const places = simplySignPlaces(platform).map(([folder, name]) => [join(root, folder), name] as const);
  expect(await findModule(places)).toBeUndefined();
  const file = join(root, path);
  mkdirSync(dirname(file), { recursive: true });
  for (const each of [file, ...decoys.map((decoy) => join(dirname(file), decoy))]) writeFileSync(each, "");
  expect(await findModule(places)).toBe(file);
});
