import { expect, test } from "vitest";
import { KeyhingeError } from "../../src/index.js";
import { collect } from "../../src/testing/checks.js";
import { A, keyObjects, PIN } from "../fakes/pkcs11/index.js";
import { certifiedKeys } from "../support/certified-keys.js";
import { failsWith } from "../support/errors.js";
import { expectNoSecrets } from "../support/secrets.js";
import { fakeToken } from "./support.js";

const PLAINTEXT = "plaintext-9b04e6aa-of-32-bytes..";
const RESULTS = [
  "GENERAL_ERROR",
  "DEVICE_REMOVED",
  "DEVICE_MEMORY",
  "MECHANISM_INVALID",
  "PIN_INCORRECT",
  "PIN_EXPIRED",
  "USER_NOT_LOGGED_IN",
  "FUNCTION_CANCELED",
  "ACTION_PROHIBITED",
];

/** Uses every operation, and gives all that the caller got to see. */
async function useEverything(fake: ReturnType<typeof fakeToken>) {
  const seen: unknown[] = [];
  const errors: unknown[] = [];
  const options = { password: undefined, onEvent: (event: unknown) => seen.push(event) };
  const provider = await fake.openProvider(`${fake.uri}&pin-value=${PIN}`, options);
  const attempt = (work: Promise<any>) => work.catch((error) => void errors.push(error));
  seen.push(provider.uri, provider.key("ec").uri, await attempt(provider.sign("ec", PLAINTEXT)));
  seen.push(await attempt(provider.import("aes", Buffer.from(PLAINTEXT), { type: "aes-256" })));
  for (const algorithm of ["A256GCM", "A256KW"] as const) {
    const box = await attempt(provider.encrypt("aes", PLAINTEXT, { algorithm }));
    if (box) await attempt(provider.decrypt("aes", box));
  }
  seen.push(await attempt(provider.rotate("ec")), await attempt(provider.update("aes", { enabled: false })));
  seen.push(await attempt(collect(provider.list())), provider);
  await provider.close();
  return { seen, errors };
}

test("whichever call fails, in whichever way, the error is ours and shows neither PIN nor plaintext", async () => {
  const objects = () => keyObjects(certifiedKeys.p256.key, "ec", "01", { [A.ALWAYS_AUTHENTICATE]: true });
  const healthy = fakeToken({ objects: objects() });
  expect((await useEverything(healthy)).errors).toEqual([]);
  const functions = new Set<string>(healthy.device.calls);
  expect(functions.size).toBe(28);

  const codes = new Set();
  for (const name of functions) {
    for (const result of RESULTS) {
      const fake = fakeToken({ objects: objects() }, { faults: { [name]: Array(3).fill(result) } });
      const { seen, errors } = await useEverything(fake);
      for (const error of errors) {
        expect(error).toBeInstanceOf(KeyhingeError);
        expect(String(error), `${name} ${result}`).not.toContain("unexpected way");
        codes.add((error as KeyhingeError).code);
      }
      expectNoSecrets([seen, errors], [PIN, PLAINTEXT]);
    }
  }
  expect([...codes].sort()).toEqual([
    "ABORTED",
    "BAD_PASSWORD",
    "LIMIT_EXCEEDED",
    "NOT_FOUND",
    "PERMISSION_DENIED",
    "UNAUTHENTICATED",
    "UNAVAILABLE",
    "UNSUPPORTED",
  ]);
});

test("nor does any error that the module has no part in", async () => {
  const fake = fakeToken({ objects: keyObjects(certifiedKeys.mail.key, "rsa", "01", { [A.DECRYPT]: true }) });
  const key = await fake.openKey(fake.uriOf(`object=rsa;pin-value=${PIN}`));
  const errors = [await failsWith("LIMIT_EXCEEDED", key.encrypt(PLAINTEXT.repeat(20)))];
  errors.push(await failsWith("DECRYPTION_FAILED", key.decrypt(PLAINTEXT.repeat(8))));
  errors.push(await failsWith("ALREADY_EXISTS", key.import(Buffer.from(PLAINTEXT), { type: "aes-256" })));
  errors.push(await failsWith("INVALID_ARGUMENT", key.delete()));
  const release = fake.hold();
  errors.push(await failsWith("TIMEOUT", key.sign(PLAINTEXT, { timeout: 5 })));
  errors.push(await failsWith("ABORTED", key.sign(PLAINTEXT, { signal: AbortSignal.abort() })));
  release();
  await key.close();
  errors.push(await failsWith("CLOSED", key.sign(PLAINTEXT)));
  expectNoSecrets([errors, key], [PIN, PLAINTEXT]);
});

test.each([
  `pkcs11:object=ec?module-path=/x.so;pin-value=${PIN}`,
  `pkcs11:object=ec?module-path=/x.so?pin-value=${PIN}`,
  `pkcs11:object=ec&pin-value=${PIN}?module-path=/x.so`,
  `pkcs11:object=ec;pin-value=12;${PIN}?module-path=/x.so`,
  `pkcs11:object=ec;pin-value=12;${PIN}=x?module-path=/x.so`,
  `pkcs11:object=ec;pin-value=${PIN}%?module-path=/x.so`,
  `pkcs11:object=ec;pin=${PIN}?module-path=/x.so`,
  `pkcs11:object=ec?module-path=/x.so&pin-value=12&${PIN}`,
  `pkcs11:object=ec?module-path=/x.so&pin-value=${PIN}&pin-source=/x`,
  `pkcs11:object=ec?module-path=/x.so&pin-value=${PIN}`,
  `pkcs11:object=ec?certificate=/x.pem;pin-value=${PIN}`,
  `pkcs11:object=ec?algorithm=RS256;pin-value=${PIN}`,
  `pkcs12:object=ec?pin-value=${PIN}`,
])("a mistyped URI does not show its PIN: %s", async (uri) => {
  expectNoSecrets(await failsWith("INVALID_CONFIG", fakeToken().openKey(uri)), [PIN]);
});
