import type * as Keys from "@azure/keyvault-keys";
import type { Call, KeyDescription, Page } from "../../src/core/backend.js";
import { mapConcurrently } from "../../src/core/concurrency.js";
import { pagesOf } from "../../src/core/paging.js";
import { describeProperties } from "./descriptions.js";
import { readKey, readPage, unless } from "./reading.js";
import type { Vault } from "./vault.js";

const PAGE_SIZE = 25;
const READ_CONCURRENCY = 8;
const MAX_REMEMBERED = 10_000;

/** Every version of a key as the service lists them: by id, and without type or material. */
export async function listVersions(vault: Vault, name: string, call: Call): Promise<KeyDescription[]> {
  const entry = (properties: Keys.KeyProperties): KeyDescription => ({
    ...describeProperties(properties),
    version: properties.version ?? "",
    type: "unknown",
    algorithms: [],
  });
  const versions: KeyDescription[] = [];
  const page = (cursor: string | undefined): Promise<Page<KeyDescription>> =>
    readPage(vault, call, { cursor }, (client) => client.listPropertiesOfKeyVersions(name), entry);
  for await (const items of pagesOf(page)) versions.push(...items);
  return versions;
}

/** Puts versions in order of age. The service dates them to the second, and names only the current one. */
export class VersionHistory {
  readonly #vault: Vault;
  /** The order in which this provider made versions, which settles ties within a second. */
  readonly #made = new Map<string, number>();
  #count = 0;

  constructor(vault: Vault) {
    this.#vault = vault;
  }

  /** Notes a version that was just made. */
  note(made: KeyDescription): KeyDescription {
    this.#made.set(made.version, ++this.#count);
    if (this.#made.size > MAX_REMEMBERED) this.#made.delete(this.#made.keys().next().value as string);
    return made;
  }

  /** A page of versions, newest first. Each is read, since one name can hold versions of several types. */
  async page(name: string, cursor: string | undefined, call: Call): Promise<Page<KeyDescription>> {
    const vault = this.#vault;
    if (cursor) return this.#read(name, cursor.split(","), call);
    // In this order, a version made in between is the current one, and so is not missed.
    const listed = await listVersions(vault, name, call);
    const current = await unless(readKey(vault, { name }, call), "PERMISSION_DENIED", "KEY_DISABLED");
    const age = ({ createdAt }: KeyDescription): number => createdAt?.getTime() ?? 0;
    const turn = ({ version }: KeyDescription): number => this.#made.get(version) ?? 0;
    const others = listed
      .filter(({ version }) => version !== current?.version)
      .sort((a, b) => age(b) - age(a) || turn(b) - turn(a));
    if (!current) {
      // An empty listing is also how a missing key can look.
      if (others.length === 0) await readKey(vault, { name }, call);
      return { items: others };
    }
    const { items, next } = await this.#read(
      name,
      others.map(({ version }) => version),
      call,
    );
    return { items: [current, ...items], next };
  }

  async #read(name: string, versions: string[], call: Call): Promise<Page<KeyDescription>> {
    const items = await mapConcurrently(versions.slice(0, PAGE_SIZE), READ_CONCURRENCY, async (version) => {
      const read = await unless(readKey(this.#vault, { name, version }, call), "KEY_DISABLED");
      return (
        read ?? ({ version, state: "disabled", type: "unknown", algorithms: [] } satisfies KeyDescription)
      );
    });
    return { items, next: versions.slice(PAGE_SIZE).join(",") || undefined };
  }
}
