import { createPublicKey, generateKeyPairSync } from "node:crypto";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { SignJWT } from "jose";
import { beforeAll, describe, expect, onTestFinished, test } from "vitest";
import { failsWith } from "../../support/errors.js";
import { bodyOf } from "../../support/faults.js";
import { tempFolder } from "../../support/files.js";
import { openForTest, setEnvironment } from "../../support/opened.js";
import { expectNoSecrets } from "../../support/secrets.js";
import { privateTls } from "../../support/tls.js";
import { openBaoMissing } from "../support/openbao.js";
import { relayToVault, useOpenBao } from "./support.js";

const { privateKey: issuerKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
const issuerPem = createPublicKey(issuerKey).export({ type: "spki", format: "pem" });
const identityToken = (claims: object, life = "10m") =>
  new SignJWT({ ...claims })
    .setProtectedHeader({ alg: "ES256" })
    .setIssuedAt()
    .setExpirationTime(life)
    .sign(issuerKey);

describe.skipIf(openBaoMissing())("logins to OpenBao", () => {
  const { server, policy } = useOpenBao();
  const sign = (vault) => vault.sign("release", "a message", { algorithm: "ES256" });
  let token_policies: string[];

  beforeAll(async () => {
    await server.api("POST", "transit/keys/release", { type: "ecdsa-p256" });
    token_policies = [await policy({ "transit/sign/release": ["update"] })];
    for (const [path, type] of [
      ["approle", "approle"],
      ["ci/jobs", "jwt"],
      ["kubernetes", "kubernetes"],
    ])
      await server.api("POST", `sys/auth/${path}`, { type });
  });

  async function appRole(name: string, settings: object) {
    const path = `auth/approle/role/${name}`;
    await server.api("POST", path, { token_policies, ...settings });
    const roleId = (await server.api("GET", `${path}/role-id`)).data.role_id;
    return { roleId, secretId: (await server.api("POST", `${path}/secret-id`)).data.secret_id };
  }

  async function counted(options: object) {
    const relay = await relayToVault(server.address);
    const vault = await openForTest(`openbao://?address=${relay.url}`, options);
    onTestFinished(relay.close);
    return { vault, count: (path: string) => relay.faults.count(`POST ${path}`) };
  }

  test("a short-lived AppRole token is outlived: renewed up to its limit, then replaced", async () => {
    const { vault, count } = await counted({
      appRole: await appRole("brief", { token_ttl: 3, token_max_ttl: 5 }),
    });
    for (const end = Date.now() + 7000; Date.now() < end; await sleep(100)) await sign(vault);
    expect(count("auth/token/renew-self")).toBeGreaterThan(0);
    expect(count("auth/approle/login")).toBeGreaterThan(1);
    expect(count("auth/approle/login")).toBeLessThan(5);
  });

  test("a token is kept alive through idle time, when its secret ID cannot be used again", async () => {
    const { vault, count } = await counted({
      appRole: await appRole("single", { token_ttl: 4, secret_id_num_uses: 1 }),
    });
    await sign(vault);
    await sleep(5500);
    await sign(vault);
    expect(count("auth/approle/login")).toBe(1);
  });

  test("a batch token, which cannot be renewed, is replaced", async () => {
    const { vault, count } = await counted({
      appRole: await appRole("batch", { token_ttl: 2, token_type: "batch" }),
    });
    await sign(vault);
    await sleep(2500);
    await sign(vault);
    expect([count("auth/approle/login"), count("auth/token/renew-self")]).toEqual([2, 0]);
  });

  test("a revoked token is replaced by one login, however many calls meet it, and close revokes that", async () => {
    const { vault, count } = await counted({ appRole: await appRole("revoked", { token_ttl: 600 }) });
    const accessors = async () => (await server.api("LIST", "auth/token/accessors")).data.keys.length;
    await sign(vault);
    await server.api("POST", "sys/leases/revoke-prefix/auth/approle/login", { sync: true });
    const before = await accessors();
    await Promise.all(Array.from({ length: 50 }, () => sign(vault)));
    expect([count("auth/approle/login"), await accessors()]).toEqual([2, before + 1]);
    await vault.close();
    expect(await accessors()).toBe(before);
  });

  test("AppRole works from the environment, and a wrong secret ID is refused without being shown", async () => {
    const { roleId, secretId } = await appRole("ambient", {});
    setEnvironment({ BAO_ADDR: server.address, BAO_ROLE_ID: roleId, BAO_SECRET_ID: secretId });
    await sign(await openForTest("openbao://"));
    const wrong = await openForTest("openbao://", { appRole: { roleId, secretId: "a-wrong-secret-id" } });
    expectNoSecrets(await failsWith("UNAUTHENTICATED", sign(wrong)), [roleId, "a-wrong-secret-id"]);
  });

  test("a wrong secret ID is sent once, since five tries would lock the role for everybody", async () => {
    const { roleId, secretId } = await appRole("fleet", {});
    let held = "a-wrong-secret-id";
    const { vault, count } = await counted({ appRole: { roleId, secretId: () => held } });
    for (let call = 0; call < 8; call++) await failsWith("UNAUTHENTICATED", sign(vault));
    held = secretId;
    await sign(vault);
    expect(count("auth/approle/login")).toBe(2);
  });

  test("JWT login reads its file afresh", async () => {
    await server.api("POST", "auth/ci/jobs/config", { jwt_validation_pubkeys: [issuerPem] });
    await server.api("POST", "auth/ci/jobs/role/build", {
      role_type: "jwt",
      user_claim: "sub",
      bound_subject: "main",
      token_policies,
    });
    const file = join(tempFolder(), "token");
    const vault = await openForTest(
      `${server.uri}&auth=jwt&auth-mount=ci/jobs&role=build&credential-file=${file}`,
    );
    const foreign = await identityToken({ sub: "fork" });
    writeFileSync(file, foreign);
    expectNoSecrets(await failsWith("UNAUTHENTICATED", sign(vault)), [foreign]);
    writeFileSync(file, `${await identityToken({ sub: "main" })}\n`);
    await sign(vault);
  });

  test("Kubernetes login", async () => {
    const { ca, ...identity } = privateTls();
    const reviewed: string[] = [];
    const cluster = createServer(identity, async (request, response) => {
      reviewed.push(JSON.parse(String(await bodyOf(request))).spec.token);
      const user = { username: "system:serviceaccount:ci:signer", uid: "1" };
      response.end(JSON.stringify({ status: { authenticated: true, user } }));
    });
    await once(cluster.listen(0, "127.0.0.1"), "listening");
    onTestFinished(() => void cluster.close().closeAllConnections());
    await server.api("POST", "auth/kubernetes/config", {
      kubernetes_host: `https://127.0.0.1:${(cluster.address() as AddressInfo).port}`,
      kubernetes_ca_cert: ca,
      disable_local_ca_jwt: true,
    });
    await server.api("POST", "auth/kubernetes/role/signer", {
      bound_service_account_names: ["signer"],
      bound_service_account_namespaces: ["ci"],
      token_policies,
    });
    const jwt = await identityToken({
      "kubernetes.io": { namespace: "ci", serviceaccount: { name: "signer", uid: "1" } },
    });
    await sign(await openForTest(server.uri, { kubernetes: { role: "signer", jwt } }));
    expect(reviewed).toEqual([jwt]);
    await failsWith(
      "UNAUTHENTICATED",
      sign(await openForTest(server.uri, { kubernetes: { role: "other", jwt } })),
    );
  });
});
