import { afterAll, test } from "vitest";
import { describeConformance } from "../../support/conformance.js";
import { startSoftHsm } from "../support/softhsm.js";
import { missing } from "./tools.js";

if (missing) test.skip("conformance on SoftHSM");
else {
  const hsm = startSoftHsm();
  afterAll(hsm.close);
  describeConformance("SoftHSM", { uri: hsm.uri, options: hsm.options });
  describeConformance("SoftHSM, isolated", {
    uri: `${hsm.uri}&isolate=true`,
    options: hsm.options,
    keyTypes: ["ec-p256", "aes-256"],
  });
}
