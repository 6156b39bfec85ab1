import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import * as jose from "jose";
import { beforeAll, describe, expect, it } from "vitest";
import { signJws } from "../../src/formats/jwt/index.js";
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

  it("shows a number that JSON would round with all its digits", async () => {
    const key = (await openProvider(cwd)).key("tokens");
    const token = await signJws(key, '{"id":12345678901234567891,"n":7,"text":"1e999"}');
    expect((await run("jwt verify", token)).json()).toEqual({
      id: "12345678901234567891",
      n: 7,
      text: "1e999",
    });
  });

  it("takes one JWK or a pasted header value, and never prints a token", async () => {
    const token = (await run("jwt sign --subject u")).stdout.trim();
    await run("public-key tokens --format jwk -o one.jwk");
    const verify = (text) => keyhinge(["jwt", "verify", "--jwks", "one.jwk", text], { cwd });
    expect((await verify(`Bearer ${token}`)).json()).toEqual({ sub: "u" });
    const cut = await verify(token.slice(0, token.lastIndexOf(".")));
    expect(cut).toMatchObject({ status: 1, stderr: expect.not.stringContaining("eyJ") });
    writeFileSync(join(cwd, "discovery.json"), '{"jwks_uri":"elsewhere"}');
    expect((await run("jwt verify --jwks discovery.json", token)).stderr).toContain("not a JWK Set");
  });

  it("names the cause for an empty token, and for a damaged entry of a JWK Set", async () => {
    expect((await run("jwt verify", "\n")).stderr).toContain("empty");
    const set = readFileSync(join(cwd, "jwks.json"), "utf8");
    writeFileSync(join(cwd, "damaged.json"), set.replace("P-256", "p-256"));
    const { stdout } = await run("jwt sign --subject u");
    expect((await run("jwt verify --jwks damaged.json", stdout)).stderr).toContain("kid is damaged");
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
