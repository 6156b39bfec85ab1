import { type KeyObject, randomBytes, verify } from "node:crypto";
import { join } from "node:path";
import { setFlagsFromString } from "node:v8";
import { runInNewContext } from "node:vm";
import { expect, onTestFinished, test } from "vitest";
import { type KeyProvider, openProvider } from "../../src/index.js";
import { startAwsFake } from "../fakes/aws/index.js";
import { startAzureFake } from "../fakes/azure/index.js";
import { startGoogleFake } from "../fakes/google/index.js";
import { startVaultFake } from "../fakes/vault/index.js";
import { Faults, seeded } from "../support/faults.js";
import { tempFolder } from "../support/files.js";

const OPERATIONS = 100_000;
const WORKERS = 16;
const ROUNDS = 10;
const KEPT = 200;
const random = seeded(11);
const pick = <T>(items: T[]) => items[Math.floor(random() * items.length)];

function heapInMb() {
  setFlagsFromString("--expose-gc");
  runInNewContext("gc")();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return (heapUsed + arrayBuffers) / 1e6;
}

/** One backend under load. A second provider rotates its keys, as another process would. */
class Subject {
  signatures: any[] = [];
  boxes: any[] = [];
  readonly publicKeys = new Map<string, KeyObject>();

  constructor(
    readonly keys: KeyProvider,
    readonly admin: KeyProvider,
    readonly faults: Faults,
  ) {}

  /** The first half is never replaced, so that the oldest versions stay in use. */
  keep(list: any[], entry: object) {
    list[list.length < KEPT ? list.length : Math.floor(((1 + random()) * KEPT) / 2)] = entry;
  }

  async sign() {
    const message = randomBytes(40);
    const result = await this.keys.sign("signer", message);
    const { version } = result;
    if (!this.publicKeys.has(version))
      this.publicKeys.set(version, await this.admin.publicKey("signer", { version }));
    expect(verify("sha256", message, this.publicKeys.get(version)!, result.signature)).toBe(true);
    this.keep(this.signatures, { message, result });
  }

  async verify({ message, result } = pick(this.signatures), genuine = random() < 0.9) {
    const signature = random() < 0.2 ? result.signature : result;
    expect(await this.keys.verify("signer", genuine ? message : "forged", signature)).toBe(genuine);
  }

  async encrypt() {
    const [plaintext, aad] = [randomBytes(32), { id: String(random()) }];
    this.keep(this.boxes, { plaintext, aad, result: await this.keys.encrypt("sealer", plaintext, { aad }) });
  }

  async decrypt({ plaintext, aad, result } = pick(this.boxes)) {
    const ciphertext = random() < 0.2 ? result.ciphertext : result;
    expect(plaintext.equals(await this.keys.decrypt("sealer", ciphertext, { aad }))).toBe(true);
  }

  async abandon() {
    const ending = random() < 0.5 ? { timeout: 1 } : { signal: AbortSignal.timeout(1) };
    await this.keys
      .sign("signer", "abandoned", ending)
      .catch((error) => expect(error.code).toMatch(/TIMEOUT|ABORTED/));
  }

  async rotate() {
    for (const name of ["signer", "sealer"]) {
      // A rotation whose reply was lost says so. Whether it happened or not, nothing may be stranded.
      await this.admin
        .rotate(name)
        .catch((error) => expect(error, error.message).toMatchObject({ code: "UNAVAILABLE" }));
    }
  }
}

async function start(service: { uri: string; options?: object; faults?: Faults; close?: () => unknown }) {
  const options = {
    ...service.options,
    retry: { initialDelay: 1, maxDelay: 10, attempts: 20 },
    timeout: 120_000,
  };
  const [keys, admin] = [await openProvider(service.uri, options), await openProvider(service.uri, options)];
  onTestFinished(async () => {
    await Promise.all([keys.close(), admin.close()]);
    await service.close?.();
  });
  await admin.create("signer", { type: "ec-p256" });
  await admin.create("sealer", { type: "aes-256" });
  const subject = new Subject(keys, admin, service.faults ?? new Faults());
  await Promise.all([subject.sign(), subject.encrypt()]);
  subject.faults.randomly(0.05, ["throttle", "unavailable", "reset", "lose-reply"]);
  return subject;
}

// Vitest itself fails the run on an unhandled rejection.
test("100,000 mixed operations under rotation and faults: all right, nothing lost, flat memory", async () => {
  const subjects = [
    await start({ uri: `file:${join(tempFolder(), "keys")}` }),
    await start(await startVaultFake()),
    await start(await startAwsFake()),
    await start(await startAzureFake({ hsm: true })),
    await start(await startGoogleFake()),
  ];
  const mix = Object.entries({ sign: 15, verify: 64, encrypt: 10, decrypt: 10, abandon: 1 }).flatMap(
    ([operation, share]) => Array(share).fill(operation),
  );

  const heap: number[] = [];
  for (let round = 0; round < ROUNDS; round++) {
    let left = OPERATIONS / ROUNDS;
    const work = async () => {
      while (left-- > 0) await pick(subjects)[pick(mix)]();
    };
    await Promise.all([
      ...Array.from({ length: WORKERS }, work),
      ...subjects.map((subject) => subject.rotate()),
    ]);
    for (const { faults } of subjects) faults.requests.length = 0;
    heap.push(heapInMb());
  }

  for (const subject of subjects) {
    expect(subject.publicKeys.size).toBeGreaterThan(ROUNDS / 2);
    for (const entry of subject.signatures) await subject.verify(entry, true);
    for (const entry of subject.boxes) await subject.decrypt(entry);
  }
  // After the warm-up, 60,000 operations that each leaked 100 bytes would show.
  expect(heap.at(-1)! - heap[3], `MB after each round: ${heap.map(Math.round)}`).toBeLessThan(6);
}, 900_000);
