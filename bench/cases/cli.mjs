import { generateKeyPairSync } from "node:crypto";
import { mkdtempSync, rmSync, truncateSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { keyhinge, peakMemory, report, run, wallTimes } from "../measure.mjs";

const KEYS = { "P-256": ["ec", { namedCurve: "P-256" }], "RSA-2048": ["rsa", { modulusLength: 2048 }] };

export default async () => {
  const cwd = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  const options = { cwd };
  const sign = (...files) => ["sign", "--key", "key.pem", ...files];
  try {
    writeFileSync(join(cwd, "small"), Buffer.alloc(10_000));
    for (const [name, recipe] of Object.entries(KEYS)) {
      writeFileSync(
        join(cwd, "key.pem"),
        generateKeyPairSync(...recipe).privateKey.export({ type: "pkcs8", format: "pem" }),
      );
      const times = await wallTimes(
        () => keyhinge(sign("small"), options),
        () => run(process.execPath, ["-e", "0"], options),
        { rounds: 41 },
      );
      report(`\`keyhinge sign\`, ${name} PEM key`, times, { against: "`node -e 0`", atMost: 1.8 });
    }
    writeFileSync(join(cwd, "large"), "");
    truncateSync(join(cwd, "large"), 1e9);
    report(
      "`keyhinge sign` of 1 GB, peak memory",
      { ours: peakMemory(sign("large"), options), unit: " MB" },
      { atMost: 150 },
    );
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
};
