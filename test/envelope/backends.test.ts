// What a file can make a backend do, and what a backend's failure makes of a file.
import { describe, expect, it } from "vitest";
import { decrypt, encrypt, rewrap } from "../../src/formats/envelope/index.js";
import { KeyhingeError } from "../../src/index.js";
import { failsWith } from "../support/errors.js";
import { memoryKey } from "../support/memory-keys.js";
import { modelService, rsaKey } from "../support/model-service.js";
import { recovery } from "./support.js";

const failing = (code) => () => Promise.reject(new KeyhingeError(code, "Not now."));
const edited = (file: Buffer, from, to) => Buffer.from(file.toString("latin1").replace(from, to), "latin1");

async function twoClouds() {
  const services = [modelService([rsaKey(0)]), modelService([rsaKey(1)])];
  const keys = await Promise.all(services.map((service) => service.open()));
  const file = await encrypt(keys, "text", { recipients: recovery.recipient });
  for (const service of services) service.requests.length = 0;
  return { services, keys, file, requests: () => services.map((service) => service.requests) };
}

describe("decryption", () => {
  it("makes one request, to a key that the caller gave", async () => {
    const { keys, file, requests } = await twoClouds();
    await decrypt(keys, file, { identities: recovery.identity });
    await failsWith("DECRYPTION_FAILED", decrypt(await memoryKey("aes-256"), file));
    expect(requests()).toEqual([[], []]);
    await decrypt(keys.toReversed(), file);
    expect(requests()).toEqual([[], ["decrypt"]]);
  });

  it.each(["UNAVAILABLE", "THROTTLED", "TIMEOUT", "PERMISSION_DENIED", "UNAUTHENTICATED"])(
    "goes round %s, or else reports it",
    async (code) => {
      const { services, keys, file } = await twoClouds();
      services[0].before = failing(code);
      expect(`${await decrypt(keys, file)}`).toBe("text");
      const wrong = await memoryKey("rsa-2048", { usage: "encrypt", rsa: 2 });
      await failsWith(code, decrypt([wrong, keys[0]], file));
    },
  );

  it("does not wait out a cloud that hangs", async () => {
    const { services, keys, file } = await twoClouds();
    services[0].before = () => new Promise(() => {});
    expect(`${await decrypt(keys, file, { timeout: Infinity })}`).toBe("text");
    await keys[0].close();
    await failsWith("ABORTED", decrypt(await services[0].open(), file, { signal: AbortSignal.timeout(20) }));
  });

  it("never lets a file ask for RSA1_5, or for more than 64 attempts", async () => {
    const { services, keys, file, requests } = await twoClouds();
    await failsWith("DECRYPTION_FAILED", decrypt(keys, edited(file, /RSA-OAEP-256/g, "RSA1_5")));
    expect(requests()).toEqual([[], []]);
    services[0].denied = ["decrypt"];
    await failsWith(
      "PERMISSION_DENIED",
      decrypt(keys[0], edited(file, /-> keyhinge[^>]*?\n(?=->)/, "$&".repeat(200))),
    );
    expect(requests()[0]).toHaveLength(64);
    await failsWith("UNSUPPORTED", encrypt(await services[0].open({}, "?algorithm=RSA1_5"), "text"));
    await failsWith(
      "LIMIT_EXCEEDED",
      encrypt(
        Array.from({ length: 65 }, () => keys[0].provider.key("key")),
        "text",
      ),
    );
  });
});

describe("a key that has moved", () => {
  it("opens its files though its versions have other numbers now", async () => {
    const [old, moved] = [modelService([rsaKey(1), rsaKey(0)]), modelService([rsaKey(0), rsaKey(2)])];
    const file = await encrypt(await old.open(), "text");
    expect(`${await decrypt(await moved.open(), file)}`).toBe("text");
    moved.rotate(rsaKey(1));
    moved.versions[1].state = "disabled";
    const key = await moved.open();
    const renewed = await rewrap(key, file);
    expect(`${renewed}`.match(/keyhinge\/v1 \S+ \d/g)).toEqual([`keyhinge/v1 ${key.uri} 3`]);
    await key.update({ version: 1, enabled: false });
    await failsWith("KEY_DISABLED", decrypt(key, file));
  });

  it("is offered its own stanza after it was denied another's, as AWS does", async () => {
    const { services, keys, file } = await twoClouds();
    services[1].before = () => services[1].requests.length === 1 && failing("PERMISSION_DENIED")();
    expect(`${await decrypt({ ...keys[1], uri: "another:name" }, file)}`).toBe("text");
  });
});

describe("rewrap", () => {
  const payloadOf = (file: Buffer) => file.subarray(file.indexOf("\n--- ") + 49);
  const context = { tenant: "7" };
  const keys = (count) => Promise.all(Array.from({ length: count }, () => memoryKey("aes-256")));

  it("moves one key, keeps the others and the payload, and says so", async () => {
    const [from, other, to] = await keys(3);
    const file = await encrypt([from, other], "text", { context, recipients: recovery.recipient });
    let changes;
    const moved = await rewrap(from, file, { to, context, onChanges: (made) => (changes = made) });
    const entry = ({ uri }) => ({ type: "keyhinge/v1", key: uri, version: "1", algorithm: "A256GCM" });
    expect(changes).toEqual({
      removed: [entry(from)],
      added: [entry(to)],
      kept: [entry(other), { type: "X25519" }],
    });
    expect(payloadOf(moved)).toEqual(payloadOf(file));
    for (const key of [to, other, []])
      expect(
        `${await decrypt(key, moved, { context, identities: Array.isArray(key) ? recovery.identity : [] })}`,
      ).toBe("text");
    await failsWith("DECRYPTION_FAILED", decrypt(from, moved, { context }));
    await failsWith("DECRYPTION_FAILED", rewrap(from, file, { to }));
    expect((await rewrap(from, moved, { to, context })).length).toBe(moved.length);
  });

  it("brings armor to the newest version, and gives no other key access", async () => {
    const [key, stranger] = await keys(2);
    const file = await encrypt(key, "text", { armor: true });
    await key.rotate();
    const renewed = await rewrap([key, stranger], file);
    await key.update({ version: 1, enabled: false });
    expect(`${renewed}`).toMatch(/^-----BEGIN AGE/);
    expect(`${await decrypt(key, renewed)}`).toBe("text");
    await failsWith("DECRYPTION_FAILED", decrypt(stranger, renewed));
  });

  it("removes what a key opens, not what bears its name", async () => {
    const [from, namesake, to] = await keys(3);
    const file = await encrypt(
      [
        { ...namesake, uri: from.uri },
        { ...from, uri: "alias:é %" },
      ],
      "text",
    );
    const moved = await rewrap(from, file, { to });
    expect(`${await decrypt(namesake, moved)}`).toBe("text");
    await failsWith("DECRYPTION_FAILED", decrypt(from, moved));
  });

  it("leaves the stanza of the same key's copy in another cloud", async () => {
    const [here, there, third] = await Promise.all(
      [1, 2, 3].map(() => memoryKey("rsa-2048", { usage: "encrypt" })),
    );
    const file = await encrypt([there, here], "text");
    const removed = [];
    const onChanges = (changes) => removed.push(changes.removed.map(({ key }) => key));
    for (const key of [here, third]) {
      await key.rotate();
      expect(`${await decrypt(there, await rewrap(key, file, { onChanges }))}`).toBe("text");
    }
    expect(removed).toEqual([[here.uri], []]);
  });

  it("recovers through an identity, and drops only what is named", async () => {
    const [lost, to] = await keys(2);
    const file = await encrypt(lost, "text", { recipients: recovery.recipient });
    const identities = recovery.identity;
    const moved = await rewrap([], file, { identities, to, drop: [lost.uri, "X25519"] });
    expect(`${await decrypt(to, moved)}`).toBe("text");
    await failsWith("DECRYPTION_FAILED", decrypt(lost, moved, { identities }));
    await failsWith("NOT_FOUND", rewrap(lost, file, { drop: "memory:typo" }));
    await failsWith("INVALID_ARGUMENT", rewrap(lost, file, { drop: [lost.uri, "X25519"] }));
    await failsWith("INVALID_ARGUMENT", rewrap(lost, file, { to: [] }));
  });

  it("does not shed a context along with the last key", async () => {
    const [key] = await keys(1);
    const file = await encrypt(key, "text", { context, recipients: recovery.recipient });
    for (const how of [{ drop: key.uri }, { to: [], recipients: recovery.recipient }])
      expect((await failsWith("INVALID_ARGUMENT", rewrap(key, file, { context, ...how }))).message).toMatch(
        /lose its context/,
      );
  });

  it.each(["DECRYPTION_FAILED", "UNSUPPORTED", "UNAVAILABLE"])(
    "gives up no key for one whose unwrap says %s",
    async (code) => {
      const [from] = await keys(1);
      const service = modelService([rsaKey(0)]);
      service.before = (operation) => operation === "decrypt" && failing(code)();
      await failsWith(code, rewrap(from, await encrypt(from, "text"), { to: await service.open() }));
    },
  );

  it("adds a key that only encrypts here beside one that opens the file, and then drops that", async () => {
    const [from] = await keys(1);
    const service = modelService([rsaKey(0)]);
    const to = await service.open();
    service.before = (operation) => operation === "decrypt" && failing("UNSUPPORTED")();
    const both = await rewrap(from, await encrypt(from, "text"), { to: [from, to] });
    const moved = await rewrap(from, both, { drop: from.uri });
    service.before = () => {};
    expect(`${await decrypt(to, moved)}`).toBe("text");
    await failsWith("DECRYPTION_FAILED", decrypt(from, moved));
  });

  it("does not put a new MAC on a forged header", async () => {
    const [key] = await keys(1);
    const forged = edited(await encrypt(key, "text"), "--- ", "-> intruder\n\n--- ");
    expect((await failsWith("DECRYPTION_FAILED", rewrap(key, forged))).message).toMatch(/MAC/);
  });

  it("fails if a key to remove cannot be asked, but needs no right to decrypt with the target", async () => {
    const { services, keys: clouds, file } = await twoClouds();
    services[1].denied = ["decrypt"];
    await failsWith("PERMISSION_DENIED", rewrap(clouds, file, { to: await keys(1) }));
    await rewrap(clouds[0], file, { to: clouds[1] });
  });
});
