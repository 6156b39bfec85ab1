// BENCH_MIB sets the size of the file, for a quick run. The targets are for the default.
import { createCipheriv, randomBytes } from "node:crypto";
import { appendFileSync, createReadStream, mkdtempSync, rmSync, statSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { Readable } from "node:stream";
import * as typage from "age-encryption";
import { openKey } from "keyhinge";
import { decryptStream, encryptStream } from "keyhinge/envelope";
import { keyhinge, peakMemory, perSecond, report, run, wallTimes } from "../measure.mjs";

const MIB = Number(process.env.BENCH_MIB ?? 1024);

export default async function envelope() {
  const folder = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  const paths = Object.fromEntries(
    ["key", "identity", "plain", "sealed", "out"].map((name) => [name, join(folder, name)]),
  );
  try {
    const identity = await typage.generateX25519Identity();
    const recipient = await typage.identityToRecipient(identity);
    appendFileSync(paths.identity, identity);
    const block = randomBytes(1024 * 1024);
    for (let count = 0; count < MIB; count++) appendFileSync(paths.plain, block);
    keyhinge(["create", paths.key, "--type", "aes-256"]);
    keyhinge(["encrypt", "--key", paths.key, "-r", recipient, paths.plain, "-o", paths.sealed]);
    await commandLine(paths, recipient);
    await library(paths, identity, recipient);
  } finally {
    rmSync(folder, { recursive: true });
  }
}

async function commandLine({ key, identity, plain, sealed, out }, recipient) {
  const cases = {
    encrypt: [plain, ["-r", recipient]],
    decrypt: [sealed, ["-d", "-i", identity]],
  };
  // Neither side may pay for the writing that the other left under way.
  const before = () => {
    rmSync(out, { force: true });
    run("sync", ["-f", plain]);
  };
  for (const [command, [input, ageFlags]] of Object.entries(cases)) {
    const args = [command, "--key", key, input, "-o", out];
    const times = await wallTimes(
      () => keyhinge(args),
      () => run("age", [...ageFlags, "-o", out, input]),
      { before },
    );
    report(`keyhinge ${command}, ${MIB} MiB`, times, { against: "age", atMost: 1.5 });
    before();
    report(`keyhinge ${command}, peak memory`, { ours: peakMemory(args), unit: " MB" }, { atMost: 150 });
  }
}

async function library(paths, identity, recipient) {
  const key = await openKey(paths.key);
  const encrypter = new typage.Encrypter();
  const decrypter = new typage.Decrypter();
  encrypter.addRecipient(recipient);
  decrypter.addIdentity(identity);
  const cases = {
    encrypt: [paths.plain, encryptStream, (stream) => encrypter.encrypt(stream)],
    decrypt: [paths.sealed, decryptStream, (stream) => decrypter.decrypt(stream)],
  };
  const drain = async (chunks) => {
    let size = 0;
    for await (const chunk of await chunks) size += chunk.length;
    if (size < statSync(paths.plain).size) throw new Error("The output is too short.");
  };
  const speeds = async (ours, theirs) => {
    const times = await wallTimes(
      () => drain(ours()),
      () => drain(theirs()),
      { rounds: 5 },
    );
    return perSecond(MIB, " MiB/s", times);
  };
  const read = (path) => createReadStream(path, { highWaterMark: 1024 * 1024 });
  for (const [name, [input, ours, theirs]] of Object.entries(cases)) {
    const web = () => Readable.toWeb(read(input), { strategy: { highWaterMark: 1 } });
    const result = await speeds(
      () => ours(key, read(input)),
      () => theirs(web()),
    );
    report(`${name}Stream, ${MIB} MiB`, result, { against: "age-encryption", atLeast: 5 });
  }
  const bound = await speeds(
    () => encryptStream(key, read(paths.plain)),
    () => bareLoop(read(paths.plain)),
  );
  report(`encryptStream, ${MIB} MiB`, bound, { against: "a bare node:crypto loop" });
  await key.close();
}

/** The cipher's work alone, which no implementation on node:crypto can avoid. */
async function* bareLoop(blocks) {
  const [key, nonce] = [randomBytes(32), randomBytes(12)];
  for await (const block of blocks) {
    for (let start = 0; start < block.length; start += 65536) {
      const cipher = createCipheriv("chacha20-poly1305", key, nonce, { authTagLength: 16 });
      yield cipher.update(block.subarray(start, start + 65536));
      cipher.final();
    }
  }
}
