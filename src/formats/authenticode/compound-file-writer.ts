// Writes a compound file anew, each part in one run of sectors, so that it streams from start to end.
import { CFB, type CompoundFile, type Entry, sortKey } from "./compound-file.js";
import type { Output } from "./source.js";

const [RED, BLACK] = [0, 1];

/** A new stream. */
export function streamEntry(name: Buffer, bytes: Uint8Array): Entry {
  const record = Buffer.alloc(CFB.entryBytes);
  name.copy(record);
  record.writeUInt16LE(name.length + 2, 64);
  record[66] = CFB.stream;
  return { name, record, children: undefined, size: bytes.length, content: () => [bytes] };
}

/** Hands out runs of sectors, and writes the table that describes them. */
class Plan {
  count = 0;
  readonly #unit: number;
  readonly #runs: { first: number; count: number; mark: number | undefined }[] = [];

  constructor(unit: number) {
    this.#unit = unit;
  }

  /** The first sector of a run for so many bytes. It is a chain, unless each of its sectors is to have a `mark`. */
  take(bytes: number, mark?: number): number {
    const run = { first: this.count, count: Math.ceil(bytes / this.#unit), mark };
    this.#runs.push(run);
    this.count += run.count;
    return run.count > 0 ? run.first : CFB.endOfChain;
  }

  table(bytes: number): Buffer {
    const table = Buffer.alloc(bytes, 0xff);
    for (const { first, count, mark } of this.#runs) {
      for (let sector = first, last = first + count - 1; sector <= last; sector++)
        table.writeUInt32LE(mark ?? (sector === last ? CFB.endOfChain : sector + 1), 4 * sector);
    }
    return table;
  }
}

/** Writes the storages and streams under `root`, keeping their names, classes, flags and times. */
export async function writeCompoundFile(
  output: Output,
  { header, sectorBytes, root }: CompoundFile,
): Promise<void> {
  const whole = (bytes: number): number => Math.ceil(bytes / sectorBytes) * sectorBytes;
  const entries = linkEntries(root);
  const streams = entries.filter(({ entry }) => !entry.children);
  const [big, mini] = [new Plan(sectorBytes), new Plan(CFB.miniSectorBytes)];
  const isMini = ({ entry }: Linked): boolean => entry.size < CFB.miniCutoff;
  for (const stream of streams)
    place(stream.record, (isMini(stream) ? mini : big).take(stream.entry.size), stream.entry.size);
  const miniBytes = mini.count * CFB.miniSectorBytes;
  place((entries[0] as Linked).record, big.take(miniBytes), miniBytes);

  const miniTable = mini.table(whole(4 * mini.count));
  const directory = Buffer.alloc(whole(entries.length * CFB.entryBytes));
  for (let at = 0; at < directory.length; at += CFB.entryBytes)
    (entries[at / CFB.entryBytes]?.record ?? unlinked(Buffer.alloc(CFB.entryBytes))).copy(directory, at);

  const head = Buffer.alloc(sectorBytes);
  header.copy(head, 0, 0, 34);
  head.writeUInt32LE(sectorBytes === 512 ? 0 : directory.length / sectorBytes, 40);
  head.writeUInt32LE(CFB.miniCutoff, 56);
  head.writeUInt32LE(big.take(miniTable.length), 60);
  head.writeUInt32LE(miniTable.length / sectorBytes, 64);
  head.writeUInt32LE(big.take(directory.length), 48);
  const tables = planTables(big, head);

  await output.write(head);
  for (const [group, unit] of [
    [streams.filter((stream) => !isMini(stream)), sectorBytes],
    [streams.filter(isMini), CFB.miniSectorBytes],
  ] as const) {
    for (const { entry } of group) {
      for await (const chunk of entry.content()) await output.write(chunk);
      await output.align(unit);
    }
  }
  await output.align(sectorBytes);
  for (const part of [miniTable, directory, ...tables]) await output.write(part);
}

function place(record: Buffer, first: number, size: number): void {
  record.writeUInt32LE(first, 116);
  record.writeBigUInt64LE(BigInt(size), 120);
}

/** The allocation table and the lists of its sectors, which it must describe too. Notes them in the header. */
function planTables(big: Plan, head: Buffer): Buffer[] {
  const sectorBytes = head.length;
  const perSector = sectorBytes / 4;
  const listsFor = (tables: number): number =>
    Math.ceil(Math.max(0, tables - CFB.tablesInHeader) / (perSector - 1));
  let tableCount = Math.ceil(big.count / perSector);
  while (tableCount * perSector < big.count + tableCount + listsFor(tableCount)) tableCount++;
  const listCount = listsFor(tableCount);
  const firstTable = big.take(tableCount * sectorBytes, CFB.tableSector);
  const firstList = big.take(listCount * sectorBytes, CFB.listSector);
  head.writeUInt32LE(tableCount, 44);
  head.writeUInt32LE(firstList, 68);
  head.writeUInt32LE(listCount, 72);

  const lists = Buffer.alloc(listCount * sectorBytes);
  let listed = 0;
  const fill = (slots: Buffer): void => {
    for (let at = 0; at < slots.length; at += 4)
      slots.writeUInt32LE(listed < tableCount ? firstTable + listed++ : CFB.none, at);
  };
  fill(head.subarray(CFB.tableListAt, CFB.headerBytes));
  for (let list = 1; list <= listCount; list++) {
    const linkAt = list * sectorBytes - 4;
    fill(lists.subarray((list - 1) * sectorBytes, linkAt));
    lists.writeUInt32LE(list < listCount ? firstList + list : CFB.endOfChain, linkAt);
  }
  return [big.table(tableCount * sectorBytes), lists];
}

interface Linked {
  entry: Entry;
  /** A copy of its record, to be written. */
  record: Buffer;
}

const unlinked = (record: Buffer): Buffer => record.fill(0xff, 68, 80);

/** Every entry in the order of its new number, with each storage's children linked as a red-black tree. */
function linkEntries(root: Entry): Linked[] {
  const all: Linked[] = [];
  const add = (entry: Entry, colour: number): Buffer => {
    const record = unlinked(Buffer.from(entry.record)).fill(0, 116);
    record[67] = colour;
    all.push({ entry, record });
    const keyed = (entry.children ?? []).map((child) => ({ child, key: sortKey(child.name) }));
    const sorted = keyed.sort((a, b) => (a.key < b.key ? -1 : 1)).map(({ child }) => child);
    record.writeUInt32LE(addTree(sorted, Math.floor(Math.log2(sorted.length + 1))), 76);
    return record;
  };
  // Halving fills every level but the last, and making that one red evens out the black paths.
  const addTree = (siblings: Entry[], fullLevels: number): number => {
    const middle = siblings.length >> 1;
    const entry = siblings[middle];
    if (!entry) return CFB.none;
    const id = all.length;
    const record = add(entry, fullLevels > 0 ? BLACK : RED);
    record.writeUInt32LE(addTree(siblings.slice(0, middle), fullLevels - 1), 68);
    record.writeUInt32LE(addTree(siblings.slice(middle + 1), fullLevels - 1), 72);
    return id;
  };
  add(root, BLACK);
  return all;
}
