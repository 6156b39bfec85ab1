// The fake answers the recorded calls with the real service's statuses, error codes and fields.
import { createHash } from "node:crypto";
import { readdirSync } from "node:fs";
import { describe, expect, onTestFinished, test } from "vitest";
import { rsaKeySource } from "../fakes/azure/cryptography.js";
import { startAzureFake } from "../fakes/azure/index.js";
import { sharedData, sharedDataMissing } from "../support/files.js";
import { type Exchange, recording } from "./recordings.js";

const LISTINGS = ["list-keys", "list-deleted", "list-versions"];
const TEXT = Buffer.from("A single block of plaintext");

/** Fields that the service sends and the fake does not, with the reason. */
const DEPARTURES = {
  certificate: { fields: ["policy", "pending"], reason: "the fake issues certificates without a policy" },
};

async function start(options = {}) {
  const fake = await startAzureFake(options);
  onTestFinished(fake.close);
  const send = async (method: string, path: string, body?: object) => {
    const headers = {
      authorization: `Bearer ${fake.options.accessToken}`,
      "content-type": "application/json",
    };
    const reply = await fetch(fake.endpoint + path, { method, headers, body: JSON.stringify(body) });
    return { status: reply.status, body: reply.status === 204 ? null : ((await reply.json()) as any) };
  };
  return { fake, send };
}

/** What must agree: every field and its type, and the value of those that are not random or a time. */
function shape(value, name = "") {
  if (Array.isArray(value)) return name === "key_ops" ? value : value.map((entry) => shape(entry));
  if (value && typeof value === "object")
    return Object.fromEntries(Object.entries(value).map(([field, entry]) => [field, shape(entry, field)]));
  if (/^(kid|id|sid|recoveryId)$/.test(name))
    return new URL(value).pathname.replace(/[0-9a-f]{32}$/, "VERSION");
  if (/^(n|x|y|x5t)$/.test(name)) return value.length;
  return /^(code|kty|crv|e|enabled|type|time.*|expiryTime)$/.test(name) || typeof value === "boolean"
    ? value
    : typeof value;
}

/** Request bodies were not recorded, so each is worked out from its reply and the replies before it. */
function requestFor({ method, path, body }: Exchange, algorithm: string, previous: any) {
  const operation = /(\w+)\?/.exec(path)![1];
  const {
    key = { kty: "EC" },
    tags,
    attributes: { enabled, exp, exportable, expiryTime } = {} as any,
  } = body ?? {};
  const digest = createHash(`sha${/\d{3}/.exec(algorithm)?.[0] ?? 256}`)
    .update(TEXT)
    .digest("base64url");
  const settings = { attributes: { enabled, exp, exportable }, tags };
  if (method === "PATCH") return settings;
  if (operation === "rotationpolicy" && method === "PUT")
    return { lifetimeActions: body.lifetimeActions, attributes: { expiryTime } };
  if (method === "PUT")
    return { key: { ...rsaKeySource()(2048).export({ format: "jwk" }), key_ops: key.key_ops, crv: key.crv } };
  return {
    create: {
      kty: key.kty,
      crv: key.crv,
      ...(key.key_ops?.length === 1 && { key_ops: key.key_ops }),
      ...settings,
    },
    restore: { value: previous.backup },
    sign: { alg: algorithm, value: digest },
    verify: { alg: algorithm, digest, value: previous.sign },
    encrypt: { alg: "RSA-OAEP", value: TEXT.toString("base64url") },
    wrapKey: { alg: "RSA-OAEP-256", value: TEXT.toString("base64url") },
    decrypt: { alg: "RSA-OAEP", value: previous.encrypt },
    unwrapKey: { alg: "RSA-OAEP-256", value: previous.wrapKey },
  }[operation];
}

describe.skipIf(sharedDataMissing)("the Key Vault fake against the real service's replies", () => {
  const files = sharedDataMissing ? [] : readdirSync(sharedData("azure-recordings"));
  const names = files.filter((file) => file.endsWith(".json")).map((file) => file.slice(0, -5));

  test.each(names.filter((name) => !LISTINGS.includes(name)))("%s", async (name) => {
    // In this one recording, deletion and recovery were over before the first look.
    const { fake, send } = await start({ lag: name === "recover" ? 0 : 1 });
    if (name === "certificate") fake.store.addCertificate("GetCertificate");
    const size = name.slice(-3);
    const algorithms = name === "sign-ec" ? ["ES256", "ES256K"] : [`RS${size}`, `PS${size}`];
    const previous: Record<string, string> = {};
    let version = "";
    for (const exchange of recording(name)) {
      const { method, path, status, body } = exchange;
      const operation = /(\w+)\?/.exec(path)![1];
      const reply = await send(
        method,
        path.replace(/[0-9a-f]{32}/, version),
        requestFor(exchange, algorithms[0], previous),
      );
      for (const field of DEPARTURES[name]?.fields ?? []) {
        expect(reply.body, DEPARTURES[name].reason).not.toHaveProperty(field);
        delete body[field];
      }
      expect({ status: reply.status, body: shape(reply.body) }, `${method} ${path}`).toEqual({
        status,
        body: shape(body),
      });
      previous[operation] = reply.body?.value;
      if (operation === "create") version = reply.body.key?.kid.slice(-32);
      if (operation === "verify") algorithms.shift();
    }
  });

  test.each(LISTINGS)("%s", async (name) => {
    const { fake, send } = await start({ lag: 0 });
    const recorded = recording(name).filter(({ method }) => method === "GET");
    const count = recorded.flatMap(({ body }) => body.value).length;
    for (let index = 0; index < count; index++) {
      const key = name === "list-versions" ? "GetKeysVersions" : `key${index}`;
      fake.store.create(key, {
        kty: "EC",
        tags: name === "list-keys" && index === 0 ? { one: "1" } : undefined,
      } as any);
      if (name === "list-deleted") fake.store.deleted(fake.store.delete(key).name);
    }
    const pages: any[] = [];
    for (let link = recorded[0].path; link; link = pages.at(-1).nextLink?.replace(/^https:\/\/[^/]+/, ""))
      pages.push((await send("GET", link)).body);

    const fields = (bodies: any[]) => {
      const items = bodies.flatMap(({ value }) => value);
      return {
        count: items.length,
        page: new Set(bodies.flatMap(Object.keys)),
        item: new Set(items.flatMap(Object.keys)),
        // The recorded vault held keys of other tests, some of which expire.
        attributes: new Set(
          items.flatMap(({ attributes }) => Object.keys(attributes)).filter((field) => field !== "exp"),
        ),
        query: new Set(
          bodies.flatMap(({ nextLink }) =>
            nextLink ? [new URL(nextLink).searchParams.has("$skiptoken")] : [],
          ),
        ),
        end: bodies.at(-1).nextLink,
        longest: Math.max(...bodies.map(({ value }) => value.length)) <= 25,
      };
    };
    expect(fields(pages)).toEqual(fields(recorded.map(({ body }) => body)));
    if (name !== "list-versions") return;
    for (const bodies of [pages, recorded.map(({ body }) => body)]) {
      const ids = bodies.flatMap(({ value }) => value).map(({ kid }) => kid);
      expect(ids).toEqual(ids.toSorted());
    }
  });
});

test("the fake refuses unknown fields, missing permissions and requests without a token", async () => {
  const { fake, send } = await start();
  const path = "/keys/a/create?api-version=7.4";
  expect(await send("POST", path, { kty: "EC", curve: "P-256" })).toMatchObject({ status: 400 });
  expect(await send("POST", path, { kty: "oct-HSM" })).toMatchObject({ status: 400 });
  expect(await send("POST", "/keys/a/create", { kty: "EC" })).toMatchObject({ status: 400 });
  fake.options.accessToken = fake.grant(["get"]);
  expect(await send("POST", path, { kty: "EC" })).toMatchObject({ status: 403 });
  fake.revoke(fake.options.accessToken);
  expect(await send("POST", path, { kty: "EC" })).toMatchObject({ status: 401 });
  expect(fake.store.keys.size).toBe(0);
});
