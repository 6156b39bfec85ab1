// test/interop/key-files/disks.test.ts meets real full and read-only disks; here each step fails in turn.
import { expect, test, vi } from "vitest";
import { type KeyProvider, openProvider } from "../../src/index.js";
import { tempFolder } from "../support/files.js";
import { contentsOf } from "./helpers.js";

const fault = vi.hoisted(() => ({ stepsLeft: Infinity, code: "" }));

vi.mock("node:fs/promises", async (original) => {
  const real = await original<any>();
  const failing =
    (work: any) =>
    async (...args: unknown[]) => {
      if (fault.stepsLeft-- <= 0)
        throw Object.assign(new Error(fault.code), { code: fault.code, syscall: "write" });
      return work(...args);
    };
  const openToWrite = failing(async (...args: unknown[]) => {
    const file = await real.open(...args);
    return Object.assign(file, {
      writeFile: failing(file.writeFile.bind(file)),
      sync: failing(file.sync.bind(file)),
    });
  });
  const open = (path: string, flags: string, mode: number) =>
    (flags === "r" ? real.open : openToWrite)(path, flags, mode);
  return {
    ...real,
    open,
    link: failing(real.link),
    rename: failing(real.rename),
    mkdtemp: failing(real.mkdtemp),
  };
});

const CHANGES: Record<string, (provider: KeyProvider) => Promise<unknown>> = {
  create: (provider) => provider.create("new", { type: "ed25519" }),
  "create of one file": (provider) => provider.create("new.pem", { type: "ed25519" }),
  rotate: (provider) => provider.rotate("key"),
  update: (provider) => provider.update("key", { enabled: false }),
  delete: (provider) => provider.delete("key"),
  restore: async (provider) => provider.restore("new", await provider.backup("key")),
};
const FAULTS = [
  ["ENOSPC", "LIMIT_EXCEEDED", "the disk is full"],
  ["EROFS", "PERMISSION_DENIED", "read-only"],
];

test.each(Object.keys(CHANGES).flatMap((name) => FAULTS.map((row) => [name, ...row])))(
  "%s that meets %s at any step says so, and leaves the folder as it was",
  async (name, systemCode, code, said) => {
    const folder = tempFolder();
    const provider = await openProvider(folder);
    await provider.create("key", { type: "ed25519" });
    const before = contentsOf(folder);
    for (let steps = 0; ; steps++) {
      Object.assign(fault, { stepsLeft: steps, code: systemCode });
      const error = await CHANGES[name!]!(provider).then(
        () => undefined,
        (thrown) => thrown,
      );
      fault.stepsLeft = Infinity;
      if (!error) return expect(steps).toBeGreaterThanOrEqual(4);
      expect(error).toMatchObject({ code, message: expect.stringContaining(said!) });
      expect(contentsOf(folder)).toEqual(before);
      expect((await provider.sign("key", "a")).version).toBe("1");
    }
  },
);
