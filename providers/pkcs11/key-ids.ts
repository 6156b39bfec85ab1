// All versions of a key share its label. Which version an object is, is written in its CKA_ID.
import { randomBytes } from "node:crypto";

/** "kh" and the format's number; then 4 bytes of version, 6 of milliseconds since 1970, and 7 at random. */
const PREFIX = Buffer.from("kh\x01", "latin1");
const LENGTH = 20;

/** A new id for a version. */
export function makeId(version: number): Buffer {
  const id = randomBytes(LENGTH);
  PREFIX.copy(id);
  id.writeUInt32BE(version, 3);
  id.writeUIntBE(Date.now(), 7, 6);
  return id;
}

/** What an id says. A key that another tool made is version 1. */
export function readId(id: Buffer): { version: number; createdAt?: Date } {
  if (id.length !== LENGTH || !id.subarray(0, PREFIX.length).equals(PREFIX)) return { version: 1 };
  return { version: id.readUInt32BE(3), createdAt: new Date(id.readUIntBE(7, 6)) };
}

/** The id of the CA certificates that were imported with a key, and are deleted with it. */
export function issuersId(keyId: Buffer): Buffer {
  return Buffer.concat([keyId, Buffer.from("/ca")]);
}
