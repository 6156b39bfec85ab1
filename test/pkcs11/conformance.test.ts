import { afterAll } from "vitest";
import { definition } from "../../providers/pkcs11/definition.js";
import { registerBackend } from "../../src/backend.js";
import { pkcs11js, startPkcs11Fake } from "../fakes/pkcs11/index.js";
import { describeConformance } from "../support/conformance.js";

// The suite opens URIs by itself, so the fake of pkcs11js reaches the backend through a scheme of its own.
afterAll(
  registerBackend({
    ...definition,
    schemes: ["fake-pkcs11"],
    open: (context) => definition.open({ ...context, load: async () => pkcs11js }),
  }),
);
const { uri, options } = startPkcs11Fake();
describeConformance("PKCS#11 on the fake", {
  uri: `fake-${uri}`,
  options,
  keyTypes: ["ec-p256", "aes-256", "hmac-256"],
});
