// Compound files laid out as awkwardly as the format allows, and a plain reader. Both follow MS-CFB alone.
const [END, NONE] = [0xfffffffe, 0xffffffff];

/** Storages by name, with streams as bytes. */
export type Tree = { [name: string]: Buffer | Tree };

/** An installer whose chains all run backwards, and whose siblings form one line. It has up to 109 table sectors. */
export function installerOf(tree: Tree, sectorBytes = 512) {
  const allocator = (unit: number) => {
    // The first sector stays free: osslsigncode cannot follow a chain to it.
    const [sectors, table] = [[Buffer.alloc(unit)], [NONE]];
    const store = (bytes: Buffer) => {
      let next = END;
      for (let at = (Math.ceil(bytes.length / unit) - 1) * unit; at >= 0; at -= unit) {
        sectors.push(Buffer.concat([bytes.subarray(at, at + unit)], unit));
        next = table.push(next) - 1;
      }
      return next;
    };
    return { sectors, table, store };
  };
  const words = (values: number[], bytes = Math.ceil((4 * values.length) / sectorBytes) * sectorBytes) => {
    const buffer = Buffer.alloc(bytes, 0xff);
    for (const [index, value] of values.entries()) buffer.writeUInt32LE(value, 4 * index);
    return buffer;
  };
  const [big, mini] = [allocator(sectorBytes), allocator(64)];
  const records: Buffer[] = [];
  const add = (name: string, content: Buffer | Tree) => {
    const record = Buffer.alloc(128).fill(0xff, 68, 80);
    const id = records.push(record) - 1;
    record.writeUInt16LE(record.write(name, "utf16le") + 2, 64);
    record.set([id === 0 ? 5 : Buffer.isBuffer(content) ? 2 : 1, 1], 66);
    if (Buffer.isBuffer(content)) {
      words([(content.length < 4096 ? mini : big).store(content), content.length], 8).copy(record, 116);
      return id;
    }
    record.write("84100c0000000000c000000000000046", 80, "hex");
    let [previous, linkAt] = [record, 76];
    for (const [childName, child] of Object.entries(content)) {
      const childId = add(childName, child);
      previous.writeUInt32LE(childId, linkAt);
      [previous, linkAt] = [records[childId], 72];
    }
    return id;
  };
  add("Root Entry", tree);
  words([big.store(Buffer.concat(mini.sectors)), 64 * mini.sectors.length], 8).copy(records[0], 116);
  const [miniTable, directory] = [words(mini.table), Buffer.concat(records)];
  const [miniTableAt, directoryAt] = [big.store(miniTable), big.store(directory)];
  const tableSectors: number[] = [];
  while ((tableSectors.length * sectorBytes) / 4 < big.table.length)
    tableSectors.push(big.table.push(0xfffffffd) - 1);

  const header = Buffer.alloc(sectorBytes);
  header.write("d0cf11e0a1b11ae1", "hex");
  header.write(sectorBytes === 512 ? "3e000300feff09000600" : "3e000400feff0c000600", 24, "hex");
  const directorySectors = sectorBytes === 512 ? 0 : Math.ceil(directory.length / sectorBytes);
  const fields = [
    directorySectors,
    tableSectors.length,
    directoryAt,
    0,
    4096,
    miniTableAt,
    miniTable.length / sectorBytes,
    END,
    0,
  ];
  words([...fields, ...tableSectors], 472).copy(header, 40);
  return Buffer.concat([header, ...big.sectors, words(big.table)]);
}

/** A file's streams. It throws unless each storage's children form a sorted red-black tree. */
export function treeOf(file: Buffer): Tree {
  const unit = 2 ** file.readUInt16LE(30);
  const sector = (number: number) => file.subarray((number + 1) * unit, (number + 2) * unit);
  const wordsOf = (bytes: Buffer) =>
    Array.from({ length: bytes.length / 4 }, (_, index) => bytes.readUInt32LE(4 * index));
  const listed = wordsOf(file.subarray(76, 512));
  for (let next = file.readUInt32LE(68); next !== END; next = listed.pop()!)
    listed.push(...wordsOf(sector(next)));
  const table = wordsOf(Buffer.concat(listed.slice(0, file.readUInt32LE(44)).map(sector)));
  const chain = (first: number, links = table, part = sector) => {
    const parts: Buffer[] = [];
    for (let next = first; next !== END; next = links[next]) parts.push(part(next));
    return Buffer.concat(parts);
  };
  const directory = chain(file.readUInt32LE(48));
  const [miniStream, miniTable] = [chain(directory.readUInt32LE(116)), wordsOf(chain(file.readUInt32LE(60)))];
  const miniSector = (number: number) => miniStream.subarray(64 * number, 64 * number + 64);

  const contentOf = (record: Buffer): Buffer | Tree => {
    const [first, size] = wordsOf(record.subarray(116, 124));
    if (record[66] === 2)
      return (size < 4096 ? chain(first, miniTable, miniSector) : chain(first)).subarray(0, size);
    const tree: Tree = {};
    let last = "";
    const blackHeight = (id: number, mustBeBlack: boolean): number => {
      if (id === NONE) return 0;
      const child = directory.subarray(128 * id, 128 * id + 128);
      const name = child.toString("utf16le", 0, child.readUInt16LE(64) - 2);
      const black = child[67];
      const left = blackHeight(child.readUInt32LE(68), !black);
      if (
        name.length < last.length ||
        (name.length === last.length && name.toUpperCase() <= last.toUpperCase())
      )
        throw new Error(`${name} is out of order`);
      last = name;
      tree[name] = contentOf(child);
      if (left !== blackHeight(child.readUInt32LE(72), !black) || (mustBeBlack && !black))
        throw new Error(`${name} has the wrong colour`);
      return left + black;
    };
    blackHeight(record.readUInt32LE(76), true);
    return tree;
  };
  return contentOf(directory) as Tree;
}
