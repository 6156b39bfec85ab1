import { generateKeyPairSync } from "node:crypto";
import { cpSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { openProvider } from "keyhinge";
import { rates, report, wallTimes } from "../measure.mjs";

/** A folder of `keys` keys, of which "key" has `versions` versions. Copying spares the syncs of making each. */
async function folderOf(parent, keys, versions) {
  const folder = join(parent, `${keys}-${versions}`);
  const provider = await openProvider(folder);
  await provider.create("key", { type: "ec-p256" });
  const { signature } = await provider.sign("key", "first");
  for (let index = 1; index < keys; index++)
    cpSync(join(folder, "key"), join(folder, `key-${index}`), { recursive: true });

  const metadata = join(folder, "key/keyhinge-key.json");
  const record = JSON.parse(readFileSync(metadata, "utf8"));
  for (let version = 2; version <= versions; version++) {
    const { privateKey } = generateKeyPairSync("ec", { namedCurve: "P-256" });
    writeFileSync(join(folder, `key/${version}.pem`), privateKey.export({ type: "pkcs8", format: "pem" }));
    record.versions[version] = record.versions[1];
  }
  writeFileSync(metadata, JSON.stringify({ ...record, primary: String(versions) }));
  return { folder, signature, keys, versions };
}

async function expectCount(items, expected) {
  let count = 0;
  for await (const _ of items) count++;
  if (count !== expected) throw new Error(`Listed ${count} of ${expected}.`);
}

const COLD_JOBS = {
  "list 10,000 keys": (provider, { keys }) => expectCount(provider.list(), keys),
  "list 1,000 versions": (provider, { versions }) => expectCount(provider.versions("key"), versions),
  "verify bare bytes of the oldest of 1,000 versions": async (provider, { signature }) => {
    if (!(await provider.verify("key", "first", signature))) throw new Error("It did not verify.");
  },
};

export default async function keyFolders() {
  const parent = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  try {
    const [large, tenth, lone] = [
      await folderOf(parent, 10_000, 1000),
      await folderOf(parent, 1000, 100),
      await folderOf(parent, 1, 1),
    ];
    for (const [what, job] of Object.entries(COLD_JOBS)) {
      const cold = (size) => async () => job(await openProvider(size.folder), size);
      const result = await wallTimes(cold(large), cold(tenth), { rounds: 5 });
      report(`file: ${what}`, result, { against: "a tenth as many", atMost: 15 });
    }
    const [crowded, alone] = [await openProvider(large.folder), await openProvider(lone.folder)];
    const result = await rates(
      () => crowded.sign("key", "message"),
      () => alone.sign("key", "message"),
    );
    report("file: sign among 10,000 keys and 1,000 versions", result, {
      against: "one of each",
      atLeast: 0.9,
    });
  } finally {
    rmSync(parent, { recursive: true });
  }
}
