import { hash } from "node:crypto";
import { expect, onTestFinished, test } from "vitest";
import { exception } from "../../fakes/aws/index.js";
import { failsWith } from "../../support/errors.js";
import { openForTest } from "../../support/opened.js";
import type { startLocalStack } from "../support/aws.js";
import { startRelay } from "../support/relay.js";

const MESSAGE = Buffer.from("a message");

/** What keyhinge and the SDK must read of each other's work. */
export function againstBareSdk({ sdk, uri, endpoint, options }: Awaited<ReturnType<typeof startLocalStack>>) {
  const open = () => openForTest(uri, options);

  test.each([
    ["rsa-2048", "RS256", "RSASSA_PKCS1_V1_5_SHA_256"],
    ["rsa-2048", "PS384", "RSASSA_PSS_SHA_384"],
    ["ec-p521", "ES512", "ECDSA_SHA_512"],
    ["ec-secp256k1", "ES256K", "ECDSA_SHA_256"],
  ] as const)("%s %s signatures pass both ways", async (type, algorithm, SigningAlgorithm) => {
    const key = (await open()).key(algorithm);
    await key.create({ type });
    const request = {
      KeyId: `alias/${algorithm}`,
      Message: MESSAGE,
      MessageType: "RAW",
      SigningAlgorithm,
    } as const;
    const { signature: Signature } = await key.sign(MESSAGE, { algorithm });
    expect((await sdk.verify({ ...request, Signature })).SignatureValid).toBe(true);
    expect(await key.verify(MESSAGE, (await sdk.sign(request)).Signature!, { algorithm })).toBe(true);
  });

  test("MACs pass both ways", async () => {
    const key = (await open()).key("mac");
    await key.create({ type: "hmac-256" });
    const request = { KeyId: "alias/mac", Message: MESSAGE, MacAlgorithm: "HMAC_SHA_256" } as const;
    expect((await sdk.verifyMac({ ...request, Mac: (await key.sign(MESSAGE)).signature })).MacValid).toBe(
      true,
    );
    expect(await key.verify(MESSAGE, (await sdk.generateMac(request)).Mac!)).toBe(true);
  });

  test.each([
    ["plain", "aes-256", undefined, {}],
    ["context", "aes-256", { tenant: "7" }, { EncryptionContext: { tenant: "7" } }],
    [
      "bytes",
      "aes-256",
      "tenant-7",
      { EncryptionContext: { "keyhinge:aad-sha256": hash("sha256", "tenant-7", "base64") } },
    ],
    ["rsa", "rsa-2048", undefined, { EncryptionAlgorithm: "RSAES_OAEP_SHA_256" }],
  ] as const)("%s ciphertext passes both ways", async (name, type, aad, settings) => {
    const key = (await open()).key(name);
    await key.create({ type, usage: "encrypt" });
    const request = { KeyId: `alias/${name}`, ...settings };
    const { ciphertext: CiphertextBlob } = await key.encrypt(MESSAGE, { aad });
    expect(Buffer.from((await sdk.decrypt({ ...request, CiphertextBlob })).Plaintext!)).toEqual(MESSAGE);
    const theirs = await sdk.encrypt({ ...request, Plaintext: MESSAGE });
    expect(await key.decrypt(theirs.CiphertextBlob!, { aad })).toEqual(MESSAGE);
  });

  test("the SDK's key opens by id, ARN, alias and alias ARN, and rotates with its policy and tags", async () => {
    const statement = {
      Sid: "ours",
      Effect: "Allow",
      Principal: { AWS: "*" },
      Action: "kms:*",
      Resource: "*",
    };
    const Policy = JSON.stringify({ Version: "2012-10-17", Statement: [statement] });
    const Tags = [{ TagKey: "team", TagValue: "release" }];
    const { KeyId, Arn } = (
      await sdk.createKey({ KeySpec: "ECC_NIST_P384", KeyUsage: "SIGN_VERIFY", Policy, Tags })
    ).KeyMetadata!;
    await sdk.createAlias({ AliasName: "alias/theirs", TargetKeyId: KeyId });
    const aliasArn = Arn!.replace(/key\/.*/, "alias/theirs");
    const kms = await open();
    for (const name of [KeyId!, Arn!, "alias/theirs", "theirs", aliasArn])
      expect((await kms.sign(name, MESSAGE)).version).toBe(KeyId);

    const { signature } = await kms.sign("theirs", MESSAGE);
    const { version } = await kms.rotate(aliasArn);
    expect((await sdk.describeKey({ KeyId: "alias/theirs" })).KeyMetadata).toMatchObject({
      KeyId: version,
      KeySpec: "ECC_NIST_P384",
    });
    expect(JSON.parse((await sdk.getKeyPolicy({ KeyId: version, PolicyName: "default" })).Policy!)).toEqual(
      JSON.parse(Policy),
    );
    expect((await sdk.listResourceTags({ KeyId: version })).Tags).toEqual([
      ...Tags,
      { TagKey: "keyhinge:predecessors", TagValue: KeyId },
    ]);
    for (const name of ["theirs", aliasArn])
      expect(await (await open()).verify(name, MESSAGE, signature)).toBe(true);
  });

  test("a rotation that fails halfway leaves the old key in service", async () => {
    const refusal = exception("AccessDenied");
    const relay = await startRelay(endpoint, {
      see: ({ headers }) => ({ operation: String(headers["x-amz-target"]), creates: false }),
      throttled: refusal,
      unavailable: refusal,
    });
    onTestFinished(relay.close);
    relay.faults.plan = ({ operation }) => (operation.endsWith("UpdateAlias") ? "unavailable" : undefined);
    const key = (await openForTest(uri.replace(endpoint, relay.url), options)).key("halfway");
    const { version } = await key.create({ type: "ec-p256" });
    const { message } = await failsWith("PERMISSION_DENIED", key.rotate());
    expect((await key.sign(MESSAGE)).version).toBe(version);
    const KeyId = /unused new key (\S+)/.exec(message)![1];
    expect((await sdk.describeKey({ KeyId })).KeyMetadata!.KeyState).toBe("PendingDeletion");
  });
}
