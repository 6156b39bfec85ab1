import * as fs from "node:fs";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";
import { describe, expect, onTestFinished, test } from "vitest";
import {
  signAuthenticode,
  signAuthenticodeMany,
  verifyAuthenticode,
} from "../../src/formats/authenticode/index.js";
import { verifyCms } from "../../src/formats/cms/index.js";
import { KeyhingeError, openKey } from "../../src/index.js";
import { startArtifactSigningFake } from "../fakes/artifact-signing/index.js";
import { startTimestampFake } from "../fakes/timestamp/index.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { modelService } from "../support/model-service.js";
import { ecKey, edKey, onDay, party, rsaKey, scratchFile } from "../x509/pki.js";
import { executable, layoutOf } from "./samples.js";
import { fixture, signingTools } from "./support.js";

const tools = signingTools();
const { sign, verify, signed, refusal } = tools;
const SAMPLES = {
  "a.exe": executable(),
  "a.msi": fs.readFileSync(fixture("unsigned.msi")),
  "a.ps1": Buffer.from("exit\r\n"),
};

function folderOf(files: Record<string, Buffer | string>) {
  const folder = tempFolder();
  for (const [name, content] of Object.entries(files)) fs.writeFileSync(join(folder, name), content);
  return { folder, paths: Object.keys(files).map((name) => join(folder, name)) };
}

async function remoteKey() {
  const service = modelService([tools.pki.signer.privateKey]);
  return { service, key: await service.open({ certificate: tools.pki.signer.chain }) };
}

describe.each(Object.entries(SAMPLES))("%s", (name, content) => {
  test("is unsigned, then signed, appended to and signed anew", async () => {
    const path = scratchFile(name, content);
    const summary = async () =>
      (await verify(path)).signers
        .map(({ trusted, hash, description }) => `${trusted} ${hash} ${description}`)
        .sort();
    expect(await verify(path)).toMatchObject({ trusted: false, reason: "The file is not signed." });

    await sign(path, { description: "Zoë 😀", url: "https://bücher.example/é", append: true });
    expect((await verify(path)).signers).toMatchObject([
      { description: "Zoë 😀", url: "https://xn--bcher-kva.example/%C3%A9" },
    ]);
    const other = await party("Other", { issuer: tools.pki.ca, privateKey: rsaKey(0) });
    await signAuthenticode(other.key, path, { append: true, algorithm: "RS512", description: "second" });
    await sign(path, { append: true, description: "third" });
    expect(await summary()).toEqual(["true sha256 Zoë 😀", "true sha256 third", "true sha512 second"]);

    await sign(path);
    expect(await summary()).toEqual(["true sha256 undefined"]);
  });

  test("keeps its timestamps when appended to, and is trusted after its certificate ends", async () => {
    const authority = await startTimestampFake(tools.pki.authority);
    onTestFinished(authority.close);
    const path = scratchFile(name, content);
    for (const append of [false, true]) await sign(path, { append, timestamp: authority.url });
    expect((await onDay(400, () => verify(path))).signers.map(({ trusted }) => trusted)).toEqual([
      true,
      true,
    ]);
  });

  test("as version 0.1 signed it still verifies", async () => {
    const roots = fs.readFileSync(fixture("root.pem"));
    const verdict = await onDay(20_000, () =>
      verifyAuthenticode(fixture(name.replace("a.", "signed.")), { roots }),
    );
    expect(verdict).toMatchObject({
      trusted: true,
      signers: [{ description: "Sample", timestamp: { trusted: true } }],
    });
  });
});

describe("the file", () => {
  test.skipIf(process.platform === "win32")(
    "keeps its mode, also as a copy, and a link to it stays a link",
    async () => {
      const {
        folder,
        paths: [path],
      } = folderOf({ "a.exe": executable() });
      const [link, output] = [join(folder, "link.exe"), join(folder, "copy.exe")];
      fs.chmodSync(path, 0o551);
      fs.symlinkSync(path, link);
      await sign(path, { output });
      expect(fs.readFileSync(path)).toEqual(executable());
      await sign(link);
      expect([path, output].map((file) => fs.statSync(file).mode & 0o777)).toEqual([0o551, 0o551]);
      expect([
        fs.lstatSync(link).isSymbolicLink(),
        (await verify(path)).trusted,
        (await verify(output)).trusted,
      ]).toEqual([true, true, true]);
    },
  );

  test.skipIf(process.getuid?.() !== 0)("keeps a group that is not the signer's own", async () => {
    const path = scratchFile("a.exe", executable());
    fs.chownSync(path, 0, 1);
    await sign(path);
    expect(fs.statSync(path).gid).toBe(1);
  });

  test("stays as it was if the key or the timestamp fails", async () => {
    const {
      folder,
      paths: [path],
    } = folderOf({ "a.exe": executable() });
    const { service, key } = await remoteKey();
    service.denied = ["sign"];
    await failsWith("PERMISSION_DENIED", signAuthenticode(key, path));
    const authority = await startTimestampFake(tools.pki.authority);
    onTestFinished(authority.close);
    authority.misdeed = "nonce";
    await failsWith("INTEGRITY", sign(path, { timestamp: authority.url }));
    expect([fs.readdirSync(folder), fs.readFileSync(path)]).toEqual([["a.exe"], executable()]);
  });

  test("is not signed if it changes while the key signs", async () => {
    const {
      folder,
      paths: [path],
    } = folderOf({ "a.exe": executable() });
    fs.utimesSync(path, 1, 1);
    const { service, key } = await remoteKey();
    const rebuilt = executable({ seed: "rebuilt" });
    service.before = (operation) => operation === "sign" && fs.writeFileSync(path, rebuilt);
    expect((await failsWith("INTEGRITY", signAuthenticode(key, path))).message).toContain("changed while");
    expect([fs.readdirSync(folder), fs.readFileSync(path)]).toEqual([["a.exe"], rebuilt]);
  });

  test("is not signed if a build rewrites it and sets its time back", async () => {
    const path = scratchFile("a.exe", executable());
    fs.utimesSync(path, 1, 1);
    // The change time moves in ticks.
    await setTimeout(20);
    const { service, key } = await remoteKey();
    const rebuilt = executable({ seed: "rebuilt" });
    service.before = (operation) => {
      if (operation !== "sign") return;
      fs.writeFileSync(path, rebuilt);
      fs.utimesSync(path, 1, 1);
    };
    expect((await failsWith("INTEGRITY", signAuthenticode(key, path))).message).toContain("changed while");
    expect(fs.readFileSync(path)).toEqual(rebuilt);
  });

  test("is signed under each of its hard links", async () => {
    const { folder, paths } = folderOf({ "a.exe": executable() });
    for (let count = 0; count < 11; count++) {
      paths.push(join(folder, `${count}.exe`));
      fs.linkSync(paths[0], paths.at(-1)!);
    }
    await signAuthenticodeMany(tools.pki.signer.key, paths);
    for (const path of paths) expect((await verify(path)).trusted).toBe(true);
  });

  test("is not trusted with a table entry of a revision that Windows does not read", async () => {
    const image = await signed("a.exe", executable());
    image.writeUInt16LE(0x0300, layoutOf(image).tableAt + 4);
    expect((await verify(scratchFile("a.exe", image))).intact).toBe(false);
  });

  test("is not signed with a signature that does not verify", async () => {
    const path = scratchFile("a.exe", executable());
    const { service, key } = await remoteKey();
    await key.resolve();
    service.versions[0].key = ecKey();
    await failsWith("CERTIFICATE_MISMATCH", signAuthenticode(key, path));
    expect(fs.readFileSync(path)).toEqual(executable());
  });

  test("is refused if it is of another kind, missing or a folder", async () => {
    expect(await refusal("UNSUPPORTED", "a.exe", "\x7fELF")).toContain("not a Windows executable");
    await refusal("UNSUPPORTED", "a.exe", "");
    await failsWith("UNSUPPORTED", verify(scratchFile("a.txt", "text")));
    await failsWith("NOT_FOUND", sign("no such file"));
    await failsWith("NOT_FOUND", verify("no such file"));
    await failsWith("INVALID_ARGUMENT", sign(tempFolder()));
  });

  test("is not appended to once it has been changed", async () => {
    const changed = await signed("a.exe", executable());
    changed[0x400] ^= 1;
    expect(await refusal("INTEGRITY", "a.exe", changed, { append: true })).toContain("Replace its signature");
  });
});

describe("the key", () => {
  test("is refused with another key's certificate, one for other uses, or an algorithm that Windows lacks", async () => {
    const path = scratchFile("a.exe", executable());
    const service = modelService([ecKey()]);
    await failsWith(
      "CERTIFICATE_MISMATCH",
      signAuthenticode(await service.open({ certificate: tools.pki.signer.chain }), path),
    );
    expect(service.requests).not.toContain("sign");
    await failsWith(
      "CERTIFICATE_MISMATCH",
      signAuthenticode((await party("x", { preset: "tls-server" })).key, path),
    );
    await failsWith("UNSUPPORTED", signAuthenticode((await party("x", { privateKey: edKey() })).key, path));
    await failsWith(
      "UNSUPPORTED",
      signAuthenticode((await party("x", { privateKey: rsaKey(0) })).key, path, { algorithm: "PS256" }),
    );
  });

  test("must be given, or roots, for a signature to be trusted", async () => {
    const path = scratchFile("a.exe", await signed("a.exe", executable()));
    expect(await verifyAuthenticode(path)).toMatchObject({ intact: true, trusted: false });
    expect((await verifyAuthenticode(path, { key: tools.pki.signer.key })).trusted).toBe(true);
    expect((await verifyAuthenticode(path, { key: tools.pki.ca.key })).trusted).toBe(false);
  });

  test("signs nothing that passes for CMS data", async () => {
    const image = await signed("a.exe", executable());
    expect(
      (await verifyCms(image.subarray(layoutOf(image).tableAt + 8), { roots: tools.pki.roots })).trusted,
    ).toBe(false);
  });
});

describe("many files", () => {
  test("are signed in one batch, each once, and a bad one stops no other", async () => {
    const { folder, paths } = folderOf({ ...SAMPLES, "bad.exe": "MZ", "notes.txt": "text" });
    const batches: number[] = [];
    const { key } = tools.pki.signer;
    const signMany = (inputs, options) => batches.push(inputs.length) && key.signMany(inputs, options);
    const reported: number[] = [];
    const again = `${folder}/./a.exe`;
    const outcomes = await signAuthenticodeMany({ ...key, signMany } as any, [...paths, again], {
      append: true,
      onResult: (_, index) => reported.push(index),
    });
    expect(outcomes.map(({ type, error }) => type ?? error.code)).toEqual([
      "pe",
      "msi",
      "powershell",
      "INTEGRITY",
      "UNSUPPORTED",
      "pe",
    ]);
    expect([batches, reported.sort()]).toEqual([[3], [0, 1, 2, 3, 4, 5]]);
    for (const path of paths.slice(0, 3))
      expect((await verify(path)).signers).toMatchObject([{ trusted: true }]);
  });

  test("are all signed under the new certificate when a service renews it", async () => {
    const fake = await startArtifactSigningFake();
    const key = await openKey(fake.keyUri, fake.options);
    onTestFinished(() => key.close().then(() => void fake.close()));
    await key.certificates();
    const [renewed] = fake.renew().chain;
    const { paths } = folderOf(SAMPLES);
    await signAuthenticodeMany(key, paths);
    for (const path of paths) {
      const { trusted, signers } = await verify(path, { roots: fake.root });
      expect([trusted, signers[0].chain[0].raw]).toEqual([true, renewed.raw]);
    }
  });

  test("are all left alone when the key fails part of the way", async () => {
    const { paths } = folderOf(SAMPLES);
    const { service, key } = await remoteKey();
    service.before = () => {
      if (service.requests.filter((request) => request === "sign").length === 3)
        throw new KeyhingeError("THROTTLED", "Slow down.");
    };
    await failsWith("THROTTLED", signAuthenticodeMany(key, paths));
    expect(paths.map((path) => fs.readFileSync(path))).toEqual(Object.values(SAMPLES));
  });
});
