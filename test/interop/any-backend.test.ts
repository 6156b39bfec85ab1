// One unchanged program, given only a different URI and that backend's credentials.
import { execFile } from "node:child_process";
import { join } from "node:path";
import { promisify } from "node:util";
import { expect, onTestFinished, test } from "vitest";
import { startAzureFake } from "../fakes/azure/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { root, tempFolder } from "../support/files.js";
import { miniStackMissing, startMiniStack } from "./support/aws.js";
import { openBaoMissing, startOpenBao } from "./support/openbao.js";

for (const [name, start, missing] of [
  ["files", () => ({ uri: `file:${tempFolder()}` }), false],
  ["OpenBao", startOpenBao, openBaoMissing()],
  // LocalStack cannot pass: see its departure for an RSA ciphertext of another version.
  ["MiniStack", startMiniStack, miniStackMissing()],
  ["the Azure fake", startAzureFake, false],
  ["the Google fake", startGoogleFake, false],
] as const) {
  test.skipIf(missing)(`examples/any-backend.mjs on ${name}`, async () => {
    const server: any = await start();
    onTestFinished(() => server.close?.());
    const env = { ...process.env, ...server.env, ACCESS_TOKEN: server.options?.accessToken };
    const program = join(root, "examples/any-backend.mjs");
    const { stdout } = await promisify(execFile)(process.execPath, [program, server.uri], { env });
    expect(stdout.split("\n")).toEqual([
      "signed with ES256, encrypted and wrapped with RSA-OAEP-256",
      "rotated; the earlier signature and ciphertexts still open",
      "listed 2 of our 2 keys",
      "",
    ]);
  });
}
