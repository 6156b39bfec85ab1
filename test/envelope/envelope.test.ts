import { randomBytes } from "node:crypto";
import { createReadStream } from "node:fs";
import { join } from "node:path";
import { Readable } from "node:stream";
import * as typage from "age-encryption";
import fc from "fast-check";
import { describe, expect, it } from "vitest";
import { formatHeader } from "../../src/formats/envelope/header.js";
import { decrypt, decryptStream, encrypt, encryptStream } from "../../src/formats/envelope/index.js";
import { wrapForKey } from "../../src/formats/envelope/key-stanza.js";
import { encryptPayload } from "../../src/formats/envelope/payload.js";
import { collect } from "../../src/formats/envelope/source.js";
import { failsWith } from "../support/errors.js";
import { tempFolder } from "../support/files.js";
import { memoryKey } from "../support/memory-keys.js";
import { expectNoSecrets } from "../support/secrets.js";
import { inBlocksOf, recovery } from "./support.js";

const CHUNK = 65_536;
const { recipient, identity } = recovery;
const aes = await memoryKey("aes-256");
const KINDS = {
  A256GCM: aes,
  A256KW: await memoryKey("aes-256", { algorithm: "A256KW" }),
  "RSA-OAEP-256": await memoryKey("rsa-2048", { usage: "encrypt" }),
};

/** As age puts a file together from the plugin's answers, each made without knowing of the others. */
async function assembled(parties: [key: any, context?: Record<string, string>][]) {
  const fileKey = randomBytes(16);
  const stanzas = await Promise.all(parties.map(([key, context]) => wrapForKey(key, fileKey, context, {})));
  const payload = await collect(encryptPayload(fileKey, Readable.from([Buffer.from("text")])));
  return Buffer.concat([formatHeader(stanzas, fileKey), payload]);
}

describe("round trips", () => {
  it("open a file that age wrote to more keys than we would", async () => {
    const file = await assembled([...Array(70).fill([KINDS.A256KW]), [aes]]);
    expect(`${await decrypt(aes, file)}`).toBe("text");
  });

  it.each([0, 1, CHUNK - 1, CHUNK, CHUNK + 1, 2 * CHUNK, 17 * CHUNK + 5])(
    "%i bytes, with age-encryption too",
    async (size) => {
      const data = randomBytes(size);
      const [encrypter, decrypter] = [new typage.Encrypter(), new typage.Decrypter()];
      encrypter.addRecipient(recipient);
      decrypter.addIdentity(identity);
      const ours = await encrypt(aes, data, { recipients: [recipient] });
      const armored = await encrypt(aes, data, { recipients: recipient, armor: true });
      const theirs = await encrypter.encrypt(data);
      for (const plaintext of [
        await decrypt(aes, ours),
        await decrypt(aes, armored.toString()),
        await decrypter.decrypt(ours),
        await decrypter.decrypt(typage.armor.decode(armored.toString())),
        await decrypt([], theirs, { identities: identity }),
        await decrypt([], typage.armor.encode(theirs), { identities: identity }),
      ])
        expect(data.equals(plaintext)).toBe(true);
    },
  );

  it("do not depend on where a source cuts its blocks, or on its reusing them", async () => {
    const pool = randomBytes(3 * CHUNK + 1);
    const near = fc.oneof(
      fc.integer({ min: 500, max: 3 * CHUNK }),
      fc.constantFrom(CHUNK, CHUNK + 1, CHUNK + 16, 2 * CHUNK),
    );
    await fc.assert(
      fc.asyncProperty(near, near, near, fc.boolean(), async (size, first, second, armor) => {
        const data = pool.subarray(0, size);
        const file = await encrypt(aes, inBlocksOf(data, first), { armor });
        expect(data.equals(await decrypt(aes, inBlocksOf(file, second)))).toBe(true);
      }),
      { seed: 1, numRuns: 150 },
    );
  });

  it("open with any one key, after rotation, until the version is disabled", async () => {
    const rotating = await memoryKey("aes-256");
    const keys = [...Object.values(KINDS), rotating];
    const file = await encrypt(keys, "text");
    await rotating.rotate();
    for (const key of keys) expect(`${await decrypt([await memoryKey("ed25519"), key], file)}`).toBe("text");
    const error = await failsWith("DECRYPTION_FAILED", decrypt(await memoryKey("aes-256"), file));
    expect(error.message).toContain(rotating.uri);
    await rotating.update({ version: 1, enabled: false });
    await failsWith("KEY_DISABLED", decrypt(rotating, file));
  });

  it("open with the same key under another name and version", async () => {
    const moved = await memoryKey("rsa-2048", { usage: "encrypt" });
    const file = await encrypt(
      [aes, await memoryKey("rsa-2048", { usage: "encrypt", rsa: 1 }), KINDS["RSA-OAEP-256"]],
      "text",
    );
    expect(`${await decrypt(moved, file)}`).toBe("text");
  });

  it("read armor however an editor or a shell saved it", async () => {
    const text = `${await encrypt(aes, "text", { armor: true })}`;
    const windows = `\ufeff${text.replaceAll("\n", "\r\n")}`;
    for (const saved of [
      `\n  ${text}\n\n`,
      text.trim(),
      windows,
      Buffer.from(windows, "utf16le"),
      Buffer.from(text, "utf16le").swap16(),
    ])
      expect(`${await decrypt(aes, inBlocksOf(Buffer.from(saved), 7))}`).toBe("text");
    const converted = Buffer.from(`\ufeff${await encrypt(aes, "text")}`, "utf16le");
    expect((await failsWith("DECRYPTION_FAILED", decrypt(aes, converted))).message).toMatch(
      /converted as text/,
    );
  });
});

describe.each(Object.entries(KINDS))("a context under %s", (algorithm, key) => {
  const context = { tenant: "tenant-seven", table: "orders" };

  it("must be the same, in any order, and is not stored", async () => {
    const file = await encrypt(key, "text", { context, recipients: recipient });
    expect(file.toString()).toContain(` 1 ${algorithm} `);
    expect(file.includes("tenant")).toBe(false);
    for (const [keys, identities] of [
      [key, []],
      [[], identity],
    ] as any) {
      expect(
        `${await decrypt(keys, file, { identities, context: { table: "orders", tenant: "tenant-seven" } })}`,
      ).toBe("text");
      for (const wrong of [
        undefined,
        {},
        { ...context, tenant: "8" },
        { ...context, more: "" },
        { tenant: "tenant-seven" },
      ])
        expect(
          (await failsWith("DECRYPTION_FAILED", decrypt(keys, file, { identities, context: wrong }))).message,
        ).toMatch(/context/);
    }
    await failsWith("DECRYPTION_FAILED", decrypt(key, await encrypt(key, "text"), { context }));
  });

  it("is its own stanza's, whatever the others have", async () => {
    const other = await memoryKey("aes-256");
    for (const theirs of [undefined, { tenant: "8" }]) {
      const file = await assembled([
        [key, context],
        [other, theirs],
      ]);
      const error = await failsWith("DECRYPTION_FAILED", decrypt(key, file, { context: theirs }));
      expect(error.message).toMatch(/context/);
      expect(`${await decrypt([key, other], file, { context: theirs })}`).toBe("text");
      expect(`${await decrypt([other, key], file, { context })}`).toBe("text");
    }
  });

  it("cannot be stripped from the header", async () => {
    const file = (await encrypt(key, "text", { context })).toString("latin1");
    const stripped = file.replace(new RegExp(`${algorithm} \\S+`), `${algorithm} -`);
    await failsWith("DECRYPTION_FAILED", decrypt(key, Buffer.from(stripped, "latin1")));
  });

  it("is the backend's aad, where it has one", async () => {
    const [, body] = /keyhinge\/v1.*\n([^-]*)/.exec(`${await encrypt(key, "text", { context })}`)!;
    const wrapped = Buffer.from(body, "base64");
    if (algorithm === "A256GCM") await failsWith("DECRYPTION_FAILED", key.unwrap(wrapped));
    expect(await key.unwrap(wrapped, algorithm === "A256GCM" ? { aad: context } : {})).toHaveLength(16);
  });
});

describe("damage", () => {
  it("to any one byte, or a cut at any, is refused", async () => {
    const file = await encrypt(aes, "some plaintext", { recipients: recipient, context: { a: "b" } });
    for (let at = 0; at < file.length; at++) {
      const flipped = Buffer.from(file);
      flipped[at] ^= 1 << (at % 8);
      for (const bad of [flipped, file.subarray(0, at)])
        expectNoSecrets(await failsWith("DECRYPTION_FAILED", decrypt(aes, bad, { context: { a: "b" } })), [
          "some plaintext",
        ]);
    }
  });

  it("of any kind releases only a beginning of the true plaintext", async () => {
    const data = randomBytes(2 * CHUNK + 100);
    const files = [
      await encrypt(aes, data, { recipients: recipient }),
      await encrypt(aes, data, { armor: true }),
    ];
    const place = fc.oneof(fc.nat(400), fc.nat(2 * CHUNK));
    await fc.assert(
      fc.asyncProperty(
        fc.constantFrom(0, 1),
        place,
        fc.oneof(fc.nat(4), fc.constant(CHUNK + 16)),
        fc.uint8Array({ maxLength: 4 }),
        async (form, at, cut, added) => {
          const edited = Buffer.concat([files[form].subarray(0, at), added, files[form].subarray(at + cut)]);
          fc.pre(
            edited.toString("latin1").replaceAll("\r\n", "\n").trim() !==
              files[form].toString("latin1").replaceAll("\r\n", "\n").trim(),
          );
          const released: Buffer[] = [];
          const read = async () => {
            for await (const chunk of decryptStream(aes, edited, { identities: identity }))
              released.push(chunk);
          };
          await failsWith("DECRYPTION_FAILED", read());
          const all = Buffer.concat(released);
          expect(all.equals(data.subarray(0, all.length))).toBe(true);
        },
      ),
      { seed: 2, numRuns: 600 },
    );
  });

  it("that never ends is refused at the limits", async () => {
    async function* endless(start: string, repeated: string) {
      yield start;
      for (;;) yield repeated.repeat(100);
    }
    const version = "age-encryption.org/v1\n";
    await failsWith("LIMIT_EXCEEDED", decrypt(aes, endless(version, "-> a\n\n")));
    await failsWith("LIMIT_EXCEEDED", decrypt(aes, endless(`${version}-> `, "argument ")));
    await failsWith("LIMIT_EXCEEDED", decrypt(aes, endless(`${version}-> a\n`, `${"A".repeat(64)}\n`)));
    const armored = `${await encrypt(aes, "text", { armor: true })}`;
    for (const start of ["", armored.slice(0, 40), armored])
      for (const repeated of ["\n", " ", "A"])
        await failsWith("DECRYPTION_FAILED", decrypt(aes, endless(start, repeated)));
  });
});

describe("arguments", () => {
  it.each([
    ["no key", () => encrypt([], "text")],
    ["no key to decrypt", () => decrypt(undefined as any, "text")],
    ["a URI for a key", () => encrypt("memory:a" as any, "text")],
    ["a number for data", () => encrypt(aes, 7 as any)],
    ["an unknown option", () => encrypt(aes, "text", { aad: "x" } as any)],
    ["armor that is no boolean", () => encrypt(aes, "text", { armor: "yes" } as any)],
    ["a context that is not strings", () => encrypt(aes, "text", { context: { a: 1 } } as any)],
    [
      "a context with nothing to bind it",
      () => encrypt([], "text", { recipients: recipient, context: { a: "b" } }),
    ],
    ["a mistyped recipient", () => encrypt(aes, "text", { recipients: recipient.replace(/.$/, "b") })],
    ["an empty recipient", () => encrypt(aes, "text", { recipients: "" })],
    ["an identity for a recipient", () => encrypt(aes, "text", { recipients: identity })],
    ["a mistyped identity", () => decrypt(aes, "text", { identities: identity.replace(/.$/, "B") })],
  ])("%s is refused, with no secret quoted", async (_, call) => {
    expectNoSecrets(await failsWith("INVALID_ARGUMENT", call()), [identity.slice(16, -1)]);
  });

  it("take key files with comments, and name the kinds of key that they lack", async () => {
    const file = await encrypt([], "text", {
      recipients: `\ufeff# ours\r\n\r\n ${recipient} \r\n${recipient}`,
    });
    expect(`${await decrypt([], file, { identities: `# created: today\n${identity}\n` })}`).toBe("text");
    await failsWith("UNSUPPORTED", encrypt([], "text", { recipients: "ssh-ed25519 AAAA" }));
    await failsWith("UNSUPPORTED", encrypt([aes, await memoryKey("ed25519")], "text"));
  });
});

describe("streams", () => {
  it("may be web streams", async () => {
    const file = await encrypt(aes, new Blob(["text"]).stream() as any);
    expect(`${await decrypt(aes, new Blob([file]).stream() as any)}`).toBe("text");
  });

  it("report a missing file before any output", async () => {
    await failsWith("NOT_FOUND", encryptStream(aes, createReadStream(join(tempFolder(), "missing"))).next());
  });

  it("are read no further than is asked, and closed when the reader stops", async () => {
    let blocks = 0;
    const source = new Readable({ read: () => void source.push(Buffer.alloc(CHUNK, ++blocks)) });
    let size = 0;
    for await (const chunk of encryptStream(aes, source)) {
      size += chunk.length;
      if (size > 4 * CHUNK) break;
    }
    expect(blocks).toBeLessThan(10);
    expect(source.destroyed).toBe(true);
  });

  it("stop on abort, even when the source is silent", async () => {
    const source = new Readable({ read() {} });
    await failsWith("ABORTED", decrypt(aes, source, { signal: AbortSignal.timeout(20) }));
    expect(source.destroyed).toBe(true);
  });
});
