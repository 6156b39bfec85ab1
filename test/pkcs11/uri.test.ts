import { writeFileSync } from "node:fs";
import { dirname } from "node:path";
import fc from "fast-check";
import { expect, test, vi } from "vitest";
import { formatAttributes, nameFor, parseName, parsePath } from "../../providers/pkcs11/uri.js";
import { KeyhingeError } from "../../src/index.js";
import { makeToken } from "../fakes/pkcs11/index.js";
import { failsWith } from "../support/errors.js";
import { fakeToken } from "./support.js";

const runs = { seed: 7512, numRuns: 500 };

test("an id is bytes, and a plus sign is itself", () => {
  const { token, selector } = parsePath(
    "token=My%20T%C3%B6ken;id=%00%fF1;object=a+b%3Bc;type=private;",
    "INVALID_CONFIG",
  );
  expect(token).toEqual({ token: "My Töken" });
  expect(selector).toEqual({ id: Buffer.of(0, 0xff, 0x31), object: "a+b;c", type: "private" });
});

test("any label and id survive a URI, and any label a name", () => {
  const label = fc.oneof(
    fc.string({ unit: "binary", minLength: 1 }).filter((text) => !text.includes("\0")),
    fc.constantFrom("id=%01", "token=a;b", "object=x", "pin-value", "a?b&c#d", "$(x)`y`'\"\n"),
  );
  fc.assert(
    fc.property(label, fc.uint8Array(), (object, bytes) => {
      const selector = { id: Buffer.from(bytes), object };
      const path = formatAttributes(selector);
      expect(path).toMatch(/^[\w.~/:%=;-]+$/);
      expect(parsePath(path, "INVALID_CONFIG").selector).toEqual(selector);
      expect(parseName(nameFor({ object })).selector).toEqual({ object });
    }),
    runs,
  );
});

test("a damaged path gives only a KeyhingeError", () => {
  const piece = fc.constantFrom(
    ..."token id type slot-id library-version pin-value = ; % %f 0x 1 . cert \ud800".split(" "),
  );
  fc.assert(
    fc.property(fc.array(fc.oneof(piece, fc.string({ maxLength: 2 })), { maxLength: 12 }), (pieces) => {
      try {
        parsePath(pieces.join(""), "INVALID_CONFIG");
      } catch (error) {
        expect(error).toBeInstanceOf(KeyhingeError);
      }
    }),
    { ...runs, numRuns: 3000 },
  );
});

test.each([
  ["objet=ec", "", 'Did you mean "object"'],
  ["object=a;object=b", "", "twice"],
  ["object=100%", "", "%25"],
  ["object=ec;type=data", "", "private, secret-key, public, cert"],
  ["object=ec;slot-id=first", "", "number"],
  ["object=ec;module-path=/x.so", "", "after the ?"],
  ["object=ec", "&pin-value=1&pin-source=/x", "Keep one"],
  ["object=ec;pin-value=1", "&password-env=PIN", "Keep one"],
  ["object=ec", "&pin-source=|/bin/echo", "no command is run"],
  ["object=ec", "&pin-source=env:PIN", "password-env"],
  ["object=ec", "&isolate=yes", "true or false"],
  ["object=ec", "&module-name=../x", "module-path"],
  ["token=test", "", "names a provider"],
])("%s?…%s is refused, with the way out", async (attributes, query, words) => {
  const fake = fakeToken();
  expect((await failsWith("INVALID_CONFIG", fake.openKey(fake.uriOf(attributes, query)))).message).toContain(
    words,
  );
});

test.each([
  "token=test",
  "serial=0001",
  "slot-id=1",
  "slot-id=0x1",
  "slot-description=Reader%201;slot-manufacturer=Fake",
  "model=Card;manufacturer=Fake;serial=0001;token=test",
  "token=test;library-manufacturer=Fake;library-description=Fake%20module;library-version=1.2",
])("%s selects the token", async (attributes) => {
  const fake = fakeToken();
  fake.device.slots.unshift(makeToken({ label: "test 2", serial: "0002", pin: "another" }));
  const key = await fake.openKey(fake.uriOf(`${attributes};object=ec`));
  expect((await key.info()).details).toMatchObject({ serial: "0001" });
  expect(await (await fake.openKey(key.uri)).verify("data", await key.sign("data"))).toBe(true);
});

test("tokens are named, not guessed at, and get no PIN", async () => {
  const fake = fakeToken();
  fake.device.slots.push(undefined, makeToken({ label: "second", serial: "0002" }));
  const sign = async (attributes: string) => (await fake.openKey(fake.uriOf(attributes))).sign("data");
  const both = "serial=0001;token=test, serial=0002;token=second";
  expect((await failsWith("INVALID_CONFIG", sign("object=ec"))).message).toContain(both);
  expect((await failsWith("NOT_FOUND", sign("token=third;object=ec"))).message).toContain(both);
  expect(fake.count("C_Login")).toBe(0);
});

test("the module comes from module-path, module-name or the environment", async () => {
  const fake = fakeToken();
  expect((await failsWith("INVALID_CONFIG", fake.openKey("pkcs11:object=ec"))).message).toContain(
    "module-path",
  );
  await (await fake.openKey(`pkcs11:object=ec?module-name=MODULE&module-path=${dirname(fake.path)}`)).sign(
    "data",
  );
  vi.stubEnv("KEYHINGE_PKCS11_MODULE", fake.path);
  await (await fake.openKey("pkcs11:object=ec")).sign("data");
  vi.unstubAllEnvs();
});

test.each(["", "&isolate=true"])("a file that is no module is named%s", async (query) => {
  const fake = fakeToken();
  await failsWith("INVALID_CONFIG", fake.openKey(fake.uriOf("object=ec", `.gone${query}`)));
  writeFileSync(fake.path, "text");
  const key = await fake.openKey(fake.uriOf("object=ec", query));
  expect((await failsWith("INVALID_CONFIG", key.sign("data"))).message).toContain("invalid ELF header");
  fake.save();
  await key.sign("data");
});
