import { copyFileSync, mkdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { failsWith } from "../../support/errors.js";
import { tempFolder } from "../../support/files.js";
import { openForTest, setEnvironment } from "../../support/opened.js";
import { openBaoMissing } from "../support/openbao.js";
import { useOpenBao } from "./support.js";

describe.skipIf(openBaoMissing())("OpenBao under a private CA", () => {
  const { server, asRoot } = useOpenBao({ tls: true });
  const withToken = (options = {}) => openForTest(server.uri, { token: server.token, ...options });
  const folderWithCa = () => {
    const folder = tempFolder();
    mkdirSync(join(folder, "..data"));
    copyFileSync(server.caFile, join(folder, "ca.crt"));
    return folder;
  };

  test("the option ca is trusted", async () => {
    expect((await (await asRoot()).create("release", { type: "ec-p256" })).state).toBe("enabled");
  });

  test.each([
    ["VAULT_CACERT", () => server.caFile],
    ["BAO_CACERT", () => server.caFile],
    ["KEYHINGE_CA_FILE", () => server.caFile],
    ["VAULT_CAPATH", folderWithCa],
    ["VAULT_CACERT_BYTES", () => readFileSync(server.caFile, "utf8")],
  ])("%s is trusted", async (name, value) => {
    setEnvironment({ [name]: value() });
    await failsWith("NOT_FOUND", (await withToken()).info("absent"));
  });

  test.each(["", "false", "true"])(
    "without the CA it is refused, with VAULT_SKIP_VERIFY=%s",
    async (skip) => {
      setEnvironment({ VAULT_SKIP_VERIFY: skip });
      const warnings: unknown[] = [];
      const vault = await withToken({ onEvent: (event) => event.type === "warning" && warnings.push(event) });
      expect((await failsWith("UNAVAILABLE", vault.info("release"))).message).toContain("is not trusted");
      expect(warnings).toHaveLength(skip === "true" ? 1 : 0);
    },
  );

  test("VAULT_TLS_SERVER_NAME is the name that the server must prove", async () => {
    setEnvironment({ VAULT_TLS_SERVER_NAME: "vault.example" });
    expect((await failsWith("UNAVAILABLE", (await asRoot()).info("absent"))).message).toContain(
      "another host name",
    );
    setEnvironment({ VAULT_TLS_SERVER_NAME: "localhost" });
    await failsWith("NOT_FOUND", (await asRoot()).info("absent"));
  });
});
