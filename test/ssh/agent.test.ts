import { spawnSync } from "node:child_process";
import { createPublicKey, verify } from "node:crypto";
import { once } from "node:events";
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from "node:fs";
import { connect } from "node:net";
import { dirname, join } from "node:path";
import fc from "fast-check";
import { describe, expect, it, onTestFinished } from "vitest";
import { sshPublicKeys, startSshAgent } from "../../src/formats/ssh/index.js";
import { KeyhingeError, openProvider } from "../../src/index.js";
import { SshReader, sshString, sshUint32 } from "../../src/keydata/ssh-wire.js";
import { keyhinge, startKeyhinge } from "../support/cli.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { memoryKey } from "../support/memory-keys.js";
import { ecKey, modelService, rsaKey } from "../support/model-service.js";

const FAILURE = Buffer.of(5);
const LIST = Buffer.of(11);
const signRequest = (blob, data, flags = 0) =>
  Buffer.concat([Buffer.of(13), sshString(blob), sshString(data), sshUint32(flags)]);
const blobsOf = async (key) =>
  (await sshPublicKeys(key)).map(({ line }) => Buffer.from(line.split(" ")[1], "base64"));

/** Sends bytes, closes its side, and gives every reply. */
async function exchange(socket: string, bytes: Uint8Array) {
  const client = connect(socket).end(bytes);
  const reader = new SshReader(Buffer.concat(await client.toArray()));
  const replies: Buffer[] = [];
  while (reader.remaining > 0) replies.push(reader.string());
  return replies;
}

async function serve(keys, options = {}) {
  const errors: KeyhingeError[] = [];
  const agent = await startSshAgent(keys, { onError: (error) => errors.push(error), ...options });
  onTestFinished(agent.close);
  const ask = (...requests) => exchange(agent.socket, Buffer.concat(requests.map(sshString)));
  async function list() {
    const reader = new SshReader((await ask(LIST))[0].subarray(1));
    return Array.from({ length: reader.uint32() }, () => [reader.string(), reader.text()][0]);
  }
  return { ...agent, errors, ask, list };
}

function signatureIn(reply: Buffer) {
  expect(reply[0]).toBe(14);
  const reader = new SshReader(reply.subarray(5));
  return { name: reader.text(), bytes: reader.string() };
}

describe.skipIf(process.platform === "win32")("the agent", () => {
  it("signs with the RSA hash that is asked for, or refuses", async () => {
    const key = await memoryKey("rsa-2048");
    const fixed = await memoryKey("rsa-2048", { rsa: 1, algorithm: "RS256" });
    const { ask, list, errors } = await serve([key, fixed]);
    const [blob, fixedBlob] = await list();
    for (const [flags, bits] of [
      [2, 256],
      [4, 512],
    ]) {
      const { name, bytes } = signatureIn((await ask(signRequest(blob, "data", flags)))[0]);
      expect(name).toBe(`rsa-sha2-${bits}`);
      expect(verify(`sha${bits}`, Buffer.from("data"), createPublicKey(rsaKey(0)), bytes)).toBe(true);
    }
    const refused = await ask(
      signRequest(blob, "data", 0),
      signRequest(blob, "data", 10),
      signRequest(fixedBlob, "data", 4),
    );
    expect(refused).toEqual([FAILURE, FAILURE, FAILURE]);
    expect(errors.map(({ message }) => /SHA-1|unknown flags|signs rsa-sha2-256:/.exec(message)?.[0])).toEqual(
      ["SHA-1", "unknown flags", "signs rsa-sha2-256:"],
    );
  });

  it("writes ECDSA's r and s as minimal positive integers", async () => {
    const key = await memoryKey("ec-p256");
    const [r, s] = [Buffer.alloc(32, 0x80), Buffer.concat([Buffer.alloc(2), Buffer.alloc(30, 0x7f)])];
    const { ask, list } = await serve({ ...key, sign: async () => ({ signature: Buffer.concat([r, s]) }) });
    const { name, bytes } = signatureIn((await ask(signRequest((await list())[0], "data")))[0]);
    expect([name, bytes.toString("hex")]).toEqual([
      "ecdsa-sha2-nistp256",
      `0000002100${"80".repeat(32)}0000001e${"7f".repeat(30)}`,
    ]);
  });

  it("follows rotation, current versions first, and drops a disabled one", async () => {
    const [key, other] = [await memoryKey("ed25519"), await memoryKey("ec-p384")];
    const { ask, list } = await serve([key, other]);
    await key.rotate();
    const [current, old] = await blobsOf(key);
    for (const [blob, version] of [
      [current, 2],
      [old, 1],
    ] as const) {
      const { bytes } = signatureIn((await ask(signRequest(blob, "data")))[0]);
      expect(verify(null, Buffer.from("data"), await key.publicKey({ version }), bytes)).toBe(true);
    }
    expect(await list()).toEqual([current, ...(await blobsOf(other)), old]);
    await key.update({ version: 1, enabled: false });
    expect(await ask(signRequest(old, "data"))).toEqual([FAILURE]);
    expect(await list()).toHaveLength(2);
  });

  it("makes one request for a login, and serves the other keys during an outage", async () => {
    const service = modelService([ecKey()]);
    const warm = await serve(await service.open());
    service.requests.length = 0;
    signatureIn((await warm.ask(signRequest((await warm.list())[0], "data")))[0]);
    expect(service.requests).toEqual(["sign"]);

    const local = await memoryKey("ed25519");
    const { list, errors } = await serve([await service.open({ cacheTtl: 0 }), local]);
    service.before = () => Promise.reject(new KeyhingeError("UNAVAILABLE", "Down."));
    expect(await list()).toEqual(await blobsOf(local));
    expect(errors).toMatchObject([{ code: "UNAVAILABLE" }]);
  });

  it("refuses to add, remove or lock, and all else that it does not know", async () => {
    const key = await memoryKey("ed25519");
    const { ask, list } = await serve(key);
    const [blob] = await list();
    const types = Array.from({ length: 256 }, (_, type) => type).filter((type) => type !== 11);
    expect(await ask(...types.map((type) => Buffer.concat([Buffer.of(type), sshString(blob)])))).toEqual(
      types.map(() => FAILURE),
    );
    expect(await list()).toEqual([blob]);
  });

  it("survives malformed, oversized, dripped and abandoned requests", async () => {
    const { ask, list, socket, errors } = await serve(await memoryKey("ed25519"));
    const good = signRequest((await list())[0], "data");
    await fc.assert(
      fc.asyncProperty(
        fc.nat(good.length),
        fc.nat(8),
        fc.uint8Array({ maxLength: 6 }),
        async (at, cut, added) => {
          const edited = Buffer.concat([good.subarray(0, at), added, good.subarray(at + cut)]);
          const [, next] = await ask(edited, good);
          signatureIn(next);
          await exchange(socket, edited);
        },
      ),
      { seed: 1, numRuns: 300 },
    );
    expect(errors.every((error) => error instanceof KeyhingeError)).toBe(true);
    expect(await ask(Buffer.alloc(0))).toEqual([FAILURE]);
    await once(
      connect(socket)
        .on("connect", function () {
          this.write(sshUint32(256 * 1024 + 1));
        })
        .resume(),
      "close",
    );

    const rude = connect(socket);
    rude.write(sshString(good), () => rude.destroy());
    const slow = connect(socket);
    for (const byte of sshString(good))
      await new Promise((resolve) => slow.write(Buffer.of(byte), () => setImmediate(resolve)));
    signatureIn((await once(slow, "data"))[0].subarray(4));
  });

  it("refuses at the start a key that SSH cannot use", async () => {
    const keys = [
      memoryKey("aes-256"),
      memoryKey("ec-secp256k1"),
      memoryKey("rsa-2048", { algorithm: "PS256" }),
    ];
    for (const key of await Promise.all(keys))
      expect((await failsWith("UNSUPPORTED", startSshAgent(key))).message).toContain(key.uri);
  });
});

describe.skipIf(process.platform === "win32")("the socket", async () => {
  const key = await memoryKey("ed25519");

  it("is private, and gone after close", async () => {
    const folder = tempFolder();
    const [named, unnamed] = [await serve(key, { socket: join(folder, "agent") }), await serve(key)];
    expect(
      [named.socket, unnamed.socket, dirname(unnamed.socket)].map((path) => statSync(path).mode & 0o777),
    ).toEqual([0o600, 0o600, 0o700]);
    expect(await named.list()).toHaveLength(1);
    await once(
      connect(named.socket).on("error", () => {}),
      "connect",
    );
    await Promise.all([named.close(), unnamed.close()]);
    expect([readdirSync(folder), existsSync(dirname(unnamed.socket))]).toEqual([[], false]);
  });

  it("replaces only one that is abandoned", async () => {
    const folder = tempFolder();
    const socket = join(folder, "agent");
    spawnSync(process.execPath, [
      "-e",
      "net.createServer().listen(process.argv[1], () => process.kill(process.pid, 9))",
      socket,
    ]);
    expect(statSync(socket).isSocket()).toBe(true);
    const first = await serve(key, { socket });
    await failsWith("ALREADY_EXISTS", startSshAgent(key, { socket }));
    expect(await first.list()).toHaveLength(1);
    writeFileSync(join(folder, "file"), "kept");
    await failsWith("ALREADY_EXISTS", startSshAgent(key, { socket: join(folder, "file") }));
    await failsWith("NOT_FOUND", startSshAgent(key, { socket: join(folder, "no/agent") }));
    await failsWith("INVALID_ARGUMENT", startSshAgent(key, { socket: join(folder, "x".repeat(100)) }));
    expect([readdirSync(folder), readFileSync(join(folder, "file"), "utf8")]).toEqual([
      ["agent", "file"],
      "kept",
    ]);
  });
});

describe.skipIf(process.platform === "win32")("keyhinge ssh-agent", async () => {
  const cwd = tempFolder();
  await (await openProvider(cwd)).create("key", { type: "ed25519" });
  const agent = ["ssh-agent", "--key", "key"];

  it("runs a command with the agent, and exits with its status", async () => {
    const script =
      "const s = process.env.SSH_AUTH_SOCK; process.stdout.write(s); process.exit(fs.statSync(s).isSocket() ? 7 : 1)";
    const { status, stdout } = await keyhinge(
      [...agent, "--", process.execPath, "-e", script, "--", "--help"],
      { cwd },
    );
    expect([status, existsSync(stdout)]).toEqual([7, false]);
    expect(await keyhinge([...agent, "--", "./missing"], { cwd })).toMatchObject({
      status: 3,
      stderr: expect.stringContaining("Cannot run"),
    });
  });

  it("passes a signal on to the command", async () => {
    const { child, done } = startKeyhinge(
      [...agent, "--", process.execPath, "-e", "console.log(1); setTimeout(() => {}, 60000)"],
      { cwd },
    );
    await once(child.stdout, "data");
    child.kill("SIGTERM");
    expect((await done).status).toBe(143);
  });

  it("serves until it is stopped", async () => {
    const socket = join(cwd, "agent");
    const { child, done } = startKeyhinge([...agent, "--socket", "agent"], { cwd });
    await once(child.stdout, "data");
    expect((await exchange(socket, sshString(LIST)))[0][0]).toBe(12);
    child.kill("SIGINT");
    expect(await done).toMatchObject({
      status: 0,
      stdout: `SSH_AUTH_SOCK='${socket}'; export SSH_AUTH_SOCK;\n`,
    });
    expect(existsSync(socket)).toBe(false);
  });
});
