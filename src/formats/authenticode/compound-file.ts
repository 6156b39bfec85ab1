// Reading the compound file (MS-CFB) that an installer is: a small file system of storages and streams.
import type { Range, Source } from "./source.js";

const MAX_ENTRIES = 250_000;
const MAX_DEPTH = 32;

/** The format's constants. */
export const CFB = {
  magic: "d0cf11e0a1b11ae1",
  headerBytes: 512,
  entryBytes: 128,
  miniSectorBytes: 64,
  /** Shorter streams are kept in the mini stream. */
  miniCutoff: 4096,
  /** Where the header lists the first sectors of the allocation table, and how many. */
  tableListAt: 76,
  tablesInHeader: 109,
  listSector: 0xfffffffc,
  tableSector: 0xfffffffd,
  endOfChain: 0xfffffffe,
  /** A free sector, or no entry. */
  none: 0xffffffff,
  storage: 1,
  stream: 2,
  root: 5,
} as const;

/** A storage or a stream. */
export interface Entry {
  /** In UTF-16LE, without its terminator. */
  name: Buffer;
  /** Its directory entry, as it was read. */
  record: Buffer;
  /** Undefined for a stream. */
  children: Entry[] | undefined;
  size: number;
  /** A stream's bytes, in chunks. */
  content(): Iterable<Uint8Array> | AsyncIterable<Uint8Array>;
}

/** A compound file whose every chain has been checked. */
export interface CompoundFile {
  header: Buffer;
  sectorBytes: number;
  root: Entry;
  /** Where the last sector in use ends. */
  end: number;
}

/** An allocation table. No sector can be claimed twice, so loops are caught and work is bounded by the file's size. */
class Allocation {
  /** One past the highest sector claimed. */
  used = 0;
  table: Buffer = Buffer.alloc(0);
  readonly #source: Source;
  readonly #unit: number;
  readonly #claimed: Uint8Array;
  readonly #offsetOf: (sector: number) => number;

  constructor(source: Source, unit: number, count: number, offsetOf: (sector: number) => number) {
    this.#source = source;
    this.#unit = unit;
    this.#claimed = new Uint8Array(count);
    this.#offsetOf = offsetOf;
  }

  claim(sector: number): Range {
    if (this.#claimed[sector] !== 0) throw this.#source.damaged("a sector is missing, or is used twice");
    this.#claimed[sector] = 1;
    this.used = Math.max(this.used, sector + 1);
    return [this.#offsetOf(sector), this.#offsetOf(sector) + this.#unit];
  }

  /** Claims a chain of `size` bytes, or without a size, all of it. Gives its size. */
  claimChain(first: number, size?: number): number {
    let taken = 0;
    for (
      let sector = first;
      size === undefined ? sector !== CFB.endOfChain : taken < size;
      taken += this.#unit
    ) {
      this.claim(sector);
      sector = this.#next(sector);
    }
    return size ?? taken;
  }

  /** The sectors of a claimed chain. */
  *sectors(first: number, size: number): Generator<number> {
    for (let sector = first, left = size; left > 0; left -= this.#unit, sector = this.#next(sector))
      yield sector;
  }

  /** Where the bytes of a claimed chain are, with neighbours joined. */
  *ranges(first: number, size: number): Generator<Range> {
    let [start, end, left] = [0, 0, size];
    for (const sector of this.sectors(first, size)) {
      const offset = this.#offsetOf(sector);
      if (offset !== end && end > start) yield [start, end];
      if (offset !== end) start = offset;
      end = offset + Math.min(left, this.#unit);
      left -= this.#unit;
    }
    if (end > start) yield [start, end];
  }

  #next(sector: number): number {
    return 4 * sector < this.table.length ? this.table.readUInt32LE(4 * sector) : CFB.none;
  }
}

/** Whether a file starts as a compound file does. */
export const looksLikeCompoundFile = ({ head }: Source): boolean => head.toString("hex", 0, 8) === CFB.magic;

/** Reads the allocation tables and the directory. The streams stay on disk. */
export async function readCompoundFile(source: Source): Promise<CompoundFile> {
  const header = await source.read([[0, CFB.headerBytes]]);
  const sectorBytes = 2 ** header.readUInt16LE(30);
  const usual =
    header.readUInt16LE(28) === 0xfffe &&
    header.readUInt16LE(32) === 6 &&
    header.readUInt32LE(56) === CFB.miniCutoff;
  if (!usual || sectorBytes !== { 3: 512, 4: 4096 }[header.readUInt16LE(26)])
    throw source.damaged("its header is malformed");

  const offsetOf = (sector: number): number => (sector + 1) * sectorBytes;
  const sectorCount = Math.ceil(source.size / sectorBytes) - 1;
  const big = new Allocation(source, sectorBytes, sectorCount, offsetOf);
  big.table = await readAllocationTable(source, header, big, Math.ceil((4 * sectorCount) / sectorBytes));
  const readChain = (first: number, maxBytes: number): Promise<Buffer> => {
    const size = big.claimChain(first);
    if (size > maxBytes) throw source.damaged("its directory or one of its tables is too large");
    return source.read(big.ranges(first, size));
  };
  const directory = await readChain(header.readUInt32LE(48), MAX_ENTRIES * CFB.entryBytes);
  if (directory[66] !== CFB.root) throw source.damaged("it has no root storage");
  // Old writers of version 3 left rubbish in the upper half of a size.
  const sizeOf = (record: Buffer): number =>
    record.readUInt32LE(120) + (sectorBytes === 512 ? 0 : 2 ** 32 * record.readUInt32LE(124));

  const miniStart = directory.readUInt32LE(116);
  const miniBytes = big.claimChain(miniStart, sizeOf(directory));
  const miniStream = Uint32Array.from(big.sectors(miniStart, miniBytes));
  const mini = new Allocation(
    source,
    CFB.miniSectorBytes,
    Math.ceil(miniBytes / CFB.miniSectorBytes),
    (sector) => {
      const at = sector * CFB.miniSectorBytes;
      return offsetOf(miniStream[Math.floor(at / sectorBytes)] as number) + (at % sectorBytes);
    },
  );
  if (miniBytes > 0) mini.table = await readChain(header.readUInt32LE(60), MAX_ENTRIES * 256);

  const root = readTree(source, directory, (record) => {
    const [first, size] = [record.readUInt32LE(116), sizeOf(record)];
    const allocation = size < CFB.miniCutoff ? mini : big;
    allocation.claimChain(first, size);
    return { size, content: () => source.chunks(allocation.ranges(first, size)) };
  });
  return { header, sectorBytes, root, end: offsetOf(big.used) };
}

/** The header lists the table's first sectors, and a chain of further lists the rest. */
async function readAllocationTable(
  source: Source,
  header: Buffer,
  big: Allocation,
  needed: number,
): Promise<Buffer> {
  const ranges: Range[] = [];
  const count = header.readUInt32LE(44);
  let list = header.subarray(CFB.tableListAt);
  let nextList = header.readUInt32LE(68);
  while (ranges.length < count) {
    if (list.length === 0) {
      const sector = await source.read([big.claim(nextList)]);
      [list, nextList] = [sector.subarray(0, -4), sector.readUInt32LE(sector.length - 4)];
    }
    ranges.push(big.claim(list.readUInt32LE()));
    list = list.subarray(4);
  }
  // Any more would describe sectors past the end of the file.
  return source.read(joined(ranges.slice(0, needed)));
}

function joined(ranges: Range[]): Range[] {
  const runs: [number, number][] = [];
  for (const [start, end] of ranges) {
    const last = runs.at(-1);
    if (last?.[1] === start) last[1] = end;
    else runs.push([start, end]);
  }
  return runs;
}

function readTree(
  source: Source,
  directory: Buffer,
  streamOf: (record: Buffer) => Pick<Entry, "size" | "content">,
): Entry {
  const seen = new Uint8Array(directory.length / CFB.entryBytes);
  const entryAt = (id: number, depth: number): Entry => {
    if (seen[id] !== 0 || depth > MAX_DEPTH)
      throw source.damaged("its directory is not a tree, or is too deep");
    seen[id] = 1;
    const record = directory.subarray(id * CFB.entryBytes, (id + 1) * CFB.entryBytes);
    const nameBytes = record.readUInt16LE(64) - 2;
    const name = record.subarray(0, Math.max(0, nameBytes));
    const type = record[66];
    if (
      id > 0 &&
      (nameBytes < 2 ||
        nameBytes > 62 ||
        nameBytes % 2 !== 0 ||
        (type !== CFB.stream && type !== CFB.storage))
    )
      throw source.damaged("an entry of its directory is malformed");
    if (type === CFB.stream) return { name, record, children: undefined, ...streamOf(record) };

    // Siblings may form one long line instead of a balanced tree, so this does not recurse over them.
    const children: Entry[] = [];
    const waiting = [record.readUInt32LE(76)];
    for (let next = waiting.pop(); next !== undefined; next = waiting.pop()) {
      if (next === CFB.none) continue;
      const child = entryAt(next, depth + 1);
      children.push(child);
      waiting.push(child.record.readUInt32LE(68), child.record.readUInt32LE(72));
    }
    if (new Set(children.map((child) => sortKey(child.name))).size < children.length)
      throw source.damaged("two of its streams have one name");
    return { name, record, children, size: 0, content: () => [] };
  };
  return entryAt(0, 0);
}

/** Text that sorts as the directory does: by length, then in upper case. Names with one key are the same name. */
export function sortKey(name: Buffer): string {
  const upper = (unit: string): string => (unit.toUpperCase().length === 1 ? unit.toUpperCase() : unit);
  return String.fromCharCode(name.length) + name.toString("utf16le").split("").map(upper).join("");
}
