import { expect, onTestFinished } from "vitest";
import { keyObjects, startPkcs11Fake } from "../fakes/pkcs11/index.js";
import { certifiedKeys } from "../support/certified-keys.js";

/** A fake for one test, by default with the key `ec`. The test fails if it would have crashed a real module. */
export function fakeToken(token: object = {}, device: object = {}) {
  const fake = startPkcs11Fake({ objects: keyObjects(certifiedKeys.p256.key, "ec", "01"), ...token }, device);
  onTestFinished(async () => {
    await fake.close();
    expect(fake.device.crashes).toEqual([]);
  });
  return fake;
}
