import { cpSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { root } from "../../support/files.js";
import { startWine, wineMissing } from "../support/wine.js";

const SCRIPT = `
  import { openKey, openProvider } from "./dist/index.js";
  const open = () => openProvider("keys\\\\team");
  const code = (work) => work.then(() => "ok", (error) => error.code);
  const keys = await open();
  const { uri } = await keys.create("key", { type: "aes-256" });
  const { ciphertext } = await keys.encrypt("key", "secret");
  const rotated = await Promise.all([1, 2, 3, 4].map(async () => (await open()).rotate("key")));
  const result = {
    versions: rotated.map(({ version }) => version).sort(),
    plaintext: String(await (await openKey(uri)).decrypt(ciphertext)),
    names: await Promise.all(["key", "KEY", "nul", "a:b", "C:", "dot."].map((name) => code(keys.create(name, { type: "ed25519" })))),
  };
  await keys.delete("key", { permanent: true });
  result.again = await code(keys.create("key", { type: "ed25519" }));
  console.log(JSON.stringify(result));`;

describe.skipIf(wineMissing())("Node for Windows, under wine", () => {
  test("runs a key folder's lifecycle, and refuses the names that Windows treats specially", async () => {
    const wine = startWine();
    onTestFinished(wine.close);
    cpSync(join(root, "dist"), join(wine.folder, "dist"), { recursive: true });
    writeFileSync(join(wine.folder, "package.json"), '{ "type": "module" }');
    writeFileSync(join(wine.folder, "script.mjs"), SCRIPT);
    expect(JSON.parse(await wine.node("script.mjs"))).toEqual({
      versions: ["2", "3", "4", "5"],
      plaintext: "secret",
      names: [...Array(2).fill("ALREADY_EXISTS"), ...Array(4).fill("INVALID_ARGUMENT")],
      again: "ok",
    });
  });
});
