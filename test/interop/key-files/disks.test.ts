import { execFileSync, spawnSync } from "node:child_process";
import { describe, expect, test } from "vitest";
import { cliPath } from "../../support/cli.js";
import { tempFolder } from "../../support/files.js";

// The mounts are made in a namespace of their own, and end with it.
const unshare = ["--mount", ...(process.getuid?.() === 0 ? [] : ["--map-root-user"])];
const cannotMount = !process.env.CI && spawnSync("unshare", [...unshare, "true"]).status !== 0;

describe.skipIf(cannotMount)("on a real disk", () => {
  test.each([
    ["full", "cat /dev/zero > disk/filler 2>/dev/null || true", "rm disk/filler", "the disk is full"],
    ["read-only", "mount -o remount,ro disk", "mount -o remount,rw disk", "read-only"],
  ])("that is %s, changes fail clearly and the key goes on working", (_, spoil, mend, said) => {
    const script = `
      keyhinge() { "${process.execPath}" "${cliPath}" "$@"; }
      snapshot() { find disk/keys -type d; find disk/keys -type f -exec cat {} +; }
      mkdir disk; mount -t tmpfs -o size=256k none disk
      keyhinge create disk/keys/key --type ed25519 >/dev/null 2>&1; snapshot > before
      ${spoil}
      for change in "rotate disk/keys/key" "disable disk/keys/key" "create disk/keys/new --type ed25519"; do
        keyhinge $change 2>&1 || echo "status $?"
      done
      keyhinge sign --key disk/keys/key before >/dev/null 2>&1; snapshot | cmp - before
      ${mend}
      keyhinge rotate disk/keys/key >/dev/null 2>&1; keyhinge verify --key disk/keys/key before >/dev/null 2>&1`;
    const output = execFileSync("unshare", [...unshare, "bash", "-ec", script], {
      cwd: tempFolder(),
      encoding: "utf8",
    });
    expect(output.split(said)).toHaveLength(4);
    expect(output.match(/status \d+/g)).toEqual(Array(3).fill("status 3"));
  });
});
