// The command line against osslsigncode, with one RSA-3072 PFX and no timestamp.
import { appendFileSync, copyFileSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { importTypeScript, keyhinge, peakMemory, perSecond, report, run, wallTimes } from "../measure.mjs";

const MEGABYTE = 1e6;

export default async () => {
  const { executable, filler } = await importTypeScript("test/authenticode/samples.ts");
  const cwd = mkdtempSync(join(tmpdir(), "keyhinge-bench-"));
  const options = { cwd, env: { ...process.env, KEYHINGE_PASSWORD: "bench" } };
  const shell = (script, ...args) => run("sh", ["-ec", script, "sh", ...args], options);
  const sign = (format, ...files) => ["sign", "--format", format, "--key", "key.pfx", ...files];
  const ours = (files) => () => keyhinge(sign("authenticode", ...files), options);
  const loop =
    'for file; do osslsigncode sign -pkcs12 key.pfx -pass bench -in "$file" -out "$file.out"; done';
  const theirs = (files) => () => shell(loop, ...files);
  const against = "osslsigncode";
  const large = (name, megabytes) => {
    const block = filler(10 * MEGABYTE);
    writeFileSync(join(cwd, name), executable());
    for (let size = 0; size < megabytes; size += 10) appendFileSync(join(cwd, name), block);
  };
  // Each round starts from unsigned files, with no earlier writing still under way.
  const compare = (original, files) => {
    const before = () => {
      for (const file of files) {
        copyFileSync(join(cwd, original), join(cwd, file));
        rmSync(join(cwd, `${file}.out`), { force: true });
      }
      run("sync", ["-f", cwd]);
    };
    return wallTimes(ours(files), theirs(files), { before });
  };

  try {
    run("osslsigncode", ["--version"]);
    shell(`openssl req -x509 -newkey rsa:3072 -nodes -subj /CN=Bench -keyout key.pem -out key.crt
      openssl pkcs12 -export -inkey key.pem -in key.crt -passout pass:bench -out key.pfx`);

    large("large", 70);
    report("Authenticode, a 70 MB executable", await compare("large", ["large.exe"]), { against, atMost: 2 });

    writeFileSync(join(cwd, "small"), executable({ overlay: 50_000 }));
    const names = Array.from({ length: 200 }, (_, index) => `${index}.dll`);
    const speeds = perSecond(names.length, " files/s", await compare("small", names));
    report("Authenticode, 200 files of 50 KB", speeds, { against: `${against} loop`, atLeast: 3 });

    large("huge.exe", 1000);
    for (const [format, name] of Object.entries({ authenticode: "Authenticode", cms: "Detached CMS" })) {
      const peak = { ours: peakMemory(sign(format, "huge.exe"), options), unit: " MB" };
      report(`${name}, peak memory for a 1 GB file`, peak, { atMost: 150 });
    }
    run("osslsigncode", ["verify", "-CAfile", "key.crt", "-in", "huge.exe"], options);
  } finally {
    rmSync(cwd, { recursive: true, force: true });
  }
};
