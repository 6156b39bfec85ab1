import { generateKeyPairSync } from "node:crypto";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import * as jose from "jose";
import { openKey, openProvider } from "keyhinge";
import { signJwt, verifyJwt } from "keyhinge/jwt";
import { importTypeScript, rates, report } from "../measure.mjs";

const CLAIMS = { iss: "https://id.example", aud: "orders", sub: "user-7", scope: "read write" };
const RULES = { issuer: CLAIMS.iss, audience: CLAIMS.aud };
const LOADS = [1, 16];

export default async function jwt() {
  await signing();
  await verifying();
}

async function signing() {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  const pem = generateKeyPairSync("ec", { namedCurve: "P-256" }).privateKey.export({
    type: "pkcs8",
    format: "pem",
  });
  writeFileSync(join(folder, "key.pem"), pem, { mode: 0o600 });
  const key = await openKey(join(folder, "key.pem"));
  const privateKey = await jose.importPKCS8(pem, "ES256");
  const header = jose.decodeProtectedHeader(await signJwt(key, CLAIMS));
  const ours = () => signJwt(key, CLAIMS, { expiresIn: 900 });
  const theirs = () =>
    new jose.SignJWT(CLAIMS)
      .setProtectedHeader(header)
      .setIssuedAt()
      .setExpirationTime("15m")
      .sign(privateKey);
  for (const inFlight of LOADS) {
    report(`signJwt, ES256 file key, ${inFlight} in flight`, await rates(ours, theirs, { inFlight }), {
      against: "jose",
      atLeast: 1.5,
    });
  }
  await key.close();
  rmSync(folder, { recursive: true });
}

/** Verification is local once the key is cached, so the fake serves as well as a server would. */
async function verifying() {
  const vault = await (await importTypeScript("test/fakes/vault/index.ts")).startVaultFake();
  const provider = await openProvider(vault.uri, vault.options);
  const key = provider.key("tokens");
  await key.create({ type: "ec-p256" });
  await key.rotate();
  const token = await signJwt(key, CLAIMS, { expiresIn: "1h" });
  const publicKey = await jose.importSPKI(
    (await key.publicKey()).export({ type: "spki", format: "pem" }),
    "ES256",
  );
  const ours = () => verifyJwt(token, key, RULES);
  const theirs = () => jose.jwtVerify(token, publicKey, RULES);
  for (const inFlight of LOADS) {
    report(`verifyJwt, ES256 Vault key, ${inFlight} in flight`, await rates(ours, theirs, { inFlight }), {
      against: "jose",
      atLeast: 0.9,
    });
  }
  await provider.close();
  await vault.close();
}
