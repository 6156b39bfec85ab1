import { join } from "node:path";
import { root } from "../../support/files.js";
import { SOFTHSM_MODULE } from "../support/softhsm.js";
import { toolsMissing } from "../support/tools.js";

/** Whether anything that these tests need is not installed. */
export const missing = toolsMissing(
  SOFTHSM_MODULE,
  join(root, "node_modules/pkcs11js"),
  "softhsm2-util",
  "pkcs11-tool",
  "p11tool",
  "openssl",
);
