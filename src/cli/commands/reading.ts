// The commands that only look at keys.
import { mapConcurrently } from "../../core/concurrency.js";
import { KeyhingeError } from "../../core/errors.js";
import type { KeyListing, KeyProvider } from "../../index.js";
import { defineCommand, UsageError } from "../command.js";
import type { Cli } from "../context.js";
import { type CertificateFacts, certificateFacts, infoLines, pairs, table, timeOf } from "../describing.js";
import { VERSION } from "../flags.js";

const READS_AT_ONCE = 8;

async function collect<Item>(items: AsyncIterable<Item>): Promise<Item[]> {
  const all: Item[] = [];
  for await (const item of items) all.push(item);
  return all;
}

/** A certificate that cannot be read must not hide the key. */
async function chainOf(
  cli: Cli,
  provider: KeyProvider,
  name: string,
  version?: string,
): Promise<CertificateFacts[]> {
  try {
    return (await provider.certificates(name, { version })).map(certificateFacts);
  } catch (error) {
    if (!(error instanceof KeyhingeError) || error.retryable || error.code === "UNAUTHENTICATED") throw error;
    cli.warn(error.message);
    return [];
  }
}

/** `keyhinge list`. */
export const list = defineCommand({
  summary: "List the keys of a provider",
  operands: "PROVIDER",
  flags: {
    details: { help: "Read each key for its type, version and state" },
    deleted: { help: "List the deleted keys that can be recovered" },
    certificates: { help: "List the keys that have a certificate, with its subject and expiry" },
    slots: { help: "List the slots and tokens of a PKCS#11 module" },
  },
  examples: [
    "keyhinge list file:keys",
    "keyhinge list 'awskms://?region=eu-west-1' --details --json",
    "keyhinge list 'pkcs11:?module-path=/usr/lib/softhsm/libsofthsm2.so' --slots",
    "keyhinge list windows://CurrentUser/MY --certificates",
  ],
  async run(cli, [uri], { details, deleted, certificates, slots }) {
    if ([details, deleted, certificates, slots].filter(Boolean).length > 1)
      throw new UsageError("Give only one of --details, --deleted, --certificates and --slots.");
    const provider = await cli.provider(uri);
    if (slots) return listSlots(cli, provider);
    const keys = await collect(provider.list({ details, deleted }));
    if (certificates)
      return listCertificates(
        cli,
        provider,
        keys.filter(({ type }) => type !== "slot"),
      );
    if (keys.length === 0) cli.note(`There are no ${deleted ? "deleted " : ""}keys in ${provider.uri}.`);
    const rows = keys.map((key) => [
      key.name,
      key.details?.kind,
      key.type,
      key.version,
      key.state ?? key.details?.unreadable,
      timeOf(key.purgeAt),
      key.details?.subject,
      pairs(key.tags),
      key.uri,
    ]);
    cli.result(
      table(["NAME", "KIND", "TYPE", "VERSION", "STATE", "PURGED AT", "SUBJECT", "TAGS", "URI"], rows),
      keys,
    );
  },
});

async function listCertificates(cli: Cli, provider: KeyProvider, keys: KeyListing[]): Promise<void> {
  const all = await mapConcurrently(keys, READS_AT_ONCE, async (key) => ({
    ...key,
    certificates: await chainOf(cli, provider, key.name),
  }));
  const certified = all.filter(({ certificates }) => certificates.length > 0);
  if (certified.length === 0) cli.note(`No key in ${provider.uri} has a certificate.`);
  const rows = certified.map(({ name, uri, certificates: [leaf] }) => [
    name,
    leaf?.subject,
    leaf?.issuer,
    timeOf(leaf?.expiresAt),
    uri,
  ]);
  cli.result(table(["NAME", "SUBJECT", "ISSUER", "EXPIRES", "URI"], rows), certified);
}

async function listSlots(cli: Cli, provider: KeyProvider): Promise<void> {
  if (!/^(pkcs11|simplysign):/.test(provider.uri))
    throw new UsageError("Only pkcs11: and simplysign: providers have slots.");
  const slots = await ((await provider.client()) as { slots(): Promise<Record<string, unknown>[]> }).slots();
  const fields = [...new Set(slots.flatMap(Object.keys))];
  cli.result(
    table(
      fields.map((field) => field.toUpperCase()),
      slots.map((slot) => fields.map((field) => slot[field]?.toString())),
    ),
    slots,
  );
}

/** `keyhinge info`. */
export const info = defineCommand({
  summary: "Show a key's type, state, algorithms and certificate",
  operands: "KEY",
  flags: { version: VERSION },
  examples: ["keyhinge info file:keys/release", "keyhinge info signing.pfx --json"],
  async run(cli, [uri], { version }) {
    const key = await cli.key(uri);
    const facts = await key.info({ version });
    const certificates = facts.state === "enabled" ? await chainOf(cli, key.provider, key.name, version) : [];
    cli.result(infoLines(facts, certificates), { ...facts, certificates });
  },
});

/** `keyhinge versions`. */
export const versions = defineCommand({
  summary: "List a key's versions, newest first",
  operands: "KEY",
  flags: {},
  examples: ["keyhinge versions file:keys/release"],
  async run(cli, [uri]) {
    const all = await collect((await cli.key(uri)).versions());
    const rows = all.map(({ version, state, type, createdAt, expiresAt }) => [
      version,
      state,
      type,
      timeOf(createdAt),
      timeOf(expiresAt),
    ]);
    cli.result(table(["VERSION", "STATE", "TYPE", "CREATED", "EXPIRES"], rows), all);
  },
});
