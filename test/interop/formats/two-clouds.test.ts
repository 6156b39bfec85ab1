import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { localStackMissing, startLocalStack } from "../support/aws.js";
import { openBaoMissing, startOpenBao } from "../support/openbao.js";
import { toolsMissing } from "../support/tools.js";
import { userShell } from "./shell.js";

describe.skipIf(openBaoMissing() || localStackMissing() || toolsMissing("age"))(
  "Vault and AWS together",
  () => {
    const { sh, attempt, env } = userShell();
    let bao;
    let aws;
    beforeAll(async () => {
      [bao, aws] = await Promise.all([startOpenBao(), startLocalStack()]);
      Object.assign(env, bao.env, aws.env, { VAULT: "hashivault://backup", AWS: aws.keyUri("backup") });
      sh(`head -c 200000 /dev/urandom > data
        keyhinge create "$VAULT" --type aes-256; keyhinge create "$AWS" --type aes-256
        keyhinge encrypt --key "$VAULT" --key "$AWS" --context tenant=7 data -o both.age`);
    });
    afterAll(() => Promise.all([bao?.close(), aws?.close()]));

    it.each(["VAULT", "AWS"])("%s alone opens the file, given its context", (key) => {
      sh(`keyhinge decrypt --key "$${key}" --context tenant=7 both.age | cmp - data
        age-plugin-keyhinge --identity "$${key}" --context tenant=7 > id; age -d -i id both.age | cmp - data`);
      expect(attempt(`keyhinge decrypt --key "$${key}" --context tenant=8 both.age`)).toMatchObject({
        status: 3,
        stdout: "",
      });
    });

    it("a stanza's body is the service's own ciphertext, under the context", async () => {
      const bodies = [...sh("sed '/^--- /q' both.age").matchAll(/-> keyhinge.*\n([^-]*)/g)].map(([, body]) =>
        Buffer.from(body, "base64"),
      );
      const { data } = await bao.api("POST", "transit/decrypt/backup", {
        ciphertext: `${bodies[0]}`,
        associated_data: btoa('{"tenant":"7"}'),
      });
      const { Plaintext } = await aws.sdk.decrypt({
        CiphertextBlob: bodies[1],
        EncryptionContext: { tenant: "7" },
      });
      expect(Buffer.from(Plaintext)).toEqual(Buffer.from(data.plaintext, "base64"));
      expect(Plaintext).toHaveLength(16);
    });

    it("rewrap renews a file, and moves it from one to the other", () => {
      sh(`age -r "$(age-plugin-keyhinge --recipient "$VAULT")" -o moved.age data; keyhinge rotate "$VAULT"`);
      expect(sh(`keyhinge rewrap --key "$VAULT" moved.age`)).toMatch(
        /removed hashivault.*version 1\); added hashivault.*version 2\)/,
      );
      sh(
        `keyhinge rewrap --key "$VAULT" --to "$AWS" moved.age; keyhinge decrypt --key "$AWS" moved.age | cmp - data`,
      );
      expect(attempt(`keyhinge decrypt --key "$VAULT" moved.age`).stderr).toContain("None of the given keys");
    });

    it("the offline copy of a key that was imported into Vault opens its files", () => {
      sh(`keyhinge create copy.pem --type rsa-2048 --usage encrypt
        keyhinge import hashivault://imported copy.pem --usage encrypt
        keyhinge encrypt --key hashivault://imported data | keyhinge decrypt --key copy.pem - | cmp - data`);
    });

    it("the file outlives Vault, whose loss is reported as an outage", async () => {
      await bao.close();
      sh(`keyhinge decrypt --key "$VAULT" --key "$AWS" --context tenant=7 both.age | cmp - data`);
      const { stdout } = attempt(`keyhinge decrypt --key "$VAULT" --context tenant=7 both.age -o out --json`);
      expect(JSON.parse(stdout).error).toMatchObject({ code: "UNAVAILABLE", retryable: true });
    });
  },
);
