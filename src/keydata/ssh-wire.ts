// The data types of the SSH protocol (RFC 4251, section 5).
import { asBuffer } from "../core/bytes.js";
import { damaged } from "./contents.js";

/** Reads fields in turn. One that runs past the end is `INVALID_KEY_DATA`. Results share the input's memory. */
export class SshReader {
  readonly #bytes: Buffer;
  #offset = 0;

  constructor(bytes: Uint8Array) {
    this.#bytes = asBuffer(bytes);
  }

  /** How many bytes have not been read. */
  get remaining(): number {
    return this.#bytes.length - this.#offset;
  }

  /** The next `length` bytes. */
  bytes(length: number): Buffer {
    if (length > this.remaining) throw damaged("The SSH data");
    this.#offset += length;
    return this.#bytes.subarray(this.#offset - length, this.#offset);
  }

  byte(): number {
    return this.bytes(1).readUInt8();
  }

  uint32(): number {
    return this.bytes(4).readUInt32BE();
  }

  /** Bytes with their length before them. */
  string(): Buffer {
    return this.bytes(this.uint32());
  }

  /** A string, as UTF-8. */
  text(): string {
    return this.string().toString();
  }

  /** A non-negative integer, as big-endian bytes with no leading zero. */
  mpint(): Buffer {
    const bytes = this.string();
    if ((bytes[0] ?? 0) >= 0x80) throw damaged("The SSH data");
    return withoutLeadingZeros(bytes);
  }
}

/** A `uint32` field. */
export function sshUint32(value: number): Buffer {
  const field = Buffer.alloc(4);
  field.writeUInt32BE(value);
  return field;
}

/** A `string` field, of bytes or UTF-8 text. */
export function sshString(value: Uint8Array | string): Buffer {
  const bytes = typeof value === "string" ? Buffer.from(value) : value;
  return Buffer.concat([sshUint32(bytes.length), bytes]);
}

/** An `mpint` field, from the big-endian bytes of a non-negative integer. */
export function sshMpint(unsigned: Uint8Array): Buffer {
  const bytes = withoutLeadingZeros(asBuffer(unsigned));
  return sshString((bytes[0] ?? 0) >= 0x80 ? Buffer.concat([Buffer.of(0), bytes]) : bytes);
}

function withoutLeadingZeros(bytes: Buffer): Buffer {
  const first = bytes.findIndex((byte) => byte !== 0);
  return bytes.subarray(first < 0 ? bytes.length : first);
}
