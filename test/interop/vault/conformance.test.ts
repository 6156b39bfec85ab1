import { afterAll, test } from "vitest";
import { describeConformance } from "../../support/conformance.js";
import { DEPARTURES } from "../departures.js";
import { openBaoMissing, startOpenBao } from "../support/openbao.js";

if (openBaoMissing()) test.skip("OpenBao");
else {
  const { uri, options, close } = await startOpenBao();
  afterAll(close);
  describeConformance("OpenBao", { uri: uri.replace("hashivault", "openbao"), options }, DEPARTURES.OpenBao);
  // The schemes differ only in how they delete.
  describeConformance(
    "OpenBao as Vault",
    { uri, options, keyTypes: ["ec-p256", "aes-256"] },
    DEPARTURES.OpenBao,
  );
}
