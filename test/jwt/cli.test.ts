import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as jose from "jose";
import { beforeAll, describe, expect, it } from "vitest";
import { openProvider } from "../../src/index.js";
import { keyhinge, keyhingeOk } from "../support/cli.js";
import { tempFolder } from "../support/files.js";

const cwd = tempFolder();
const env = { KEYHINGE_KEY: "tokens" };
const run = (line: string, input?: string | Buffer) => keyhinge(line.split(" "), { cwd, env, input });

beforeAll(async () => {
  await (await openProvider(cwd)).create("tokens", { type: "ec-p256" });
  await keyhingeOk(["jwks", "-o", "jwks.json"], { cwd, env });
});

describe("keyhinge jwt", () => {
  it("signs what jose verifies with the JWKS, and verifies with either", async () => {
    const { stdout } = await run("jwt sign --subject u --audience a --expires-in 5m --claim role=admin");
    const set = jose.createLocalJWKSet(JSON.parse(readFileSync(join(cwd, "jwks.json"), "utf8")));
    const { payload, protectedHeader } = await jose.jwtVerify(stdout.trim(), set);
    expect(payload).toEqual({ sub: "u", aud: "a", role: "admin", iat: payload.iat, exp: payload.iat! + 300 });
    expect((await run("jwt verify --audience a", stdout)).json()).toEqual(payload);
    const withSet = await run(`jwt verify --jwks jwks.json --json ${stdout.trim()}`);
    expect(withSet.json()).toEqual({ valid: true, header: protectedHeader, payload });
    const wrong = await run("jwt verify --audience b", stdout);
    expect(wrong).toMatchObject({ status: 1, stdout: "", stderr: expect.stringContaining("audience") });
  });

  it("reads claims and tokens as PowerShell saves them, and prints no control character", async () => {
    writeFileSync(
      join(cwd, "claims.json"),
      '\ufeff{"name": "Zoë\\u009b", "id": "12345678901234567890"}\r\n',
      "utf16le",
    );
    const token = (await run("jwt sign claims.json")).stdout.trim();
    const verified = await run("jwt verify -", Buffer.from(`\ufeff${token}\r\n`, "utf16le"));
    expect(verified.json()).toEqual({ name: "Zoë\u009b", id: "12345678901234567890" });
    expect(verified.stdout).not.toContain("\u009b");
  });

  it.each([
    ['{"id": 12345678901234567890}', /too large/],
    ["[1]", /one JSON object/],
    [Buffer.from('{"name": "Zoë"}', "latin1"), /Save it as UTF-8/],
  ])("refuses the claims %s", async (claims, message) => {
    expect(await run("jwt sign", claims)).toMatchObject({
      status: 3,
      stdout: "",
      stderr: expect.stringMatching(message),
    });
  });
});
