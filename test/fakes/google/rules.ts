// What every method of Cloud KMS checks: names, fields, checksums and pages.
import { status } from "@grpc/grpc-js";

/** A gRPC status other than OK. */
export class Refusal extends Error {
  readonly code: status;
  constructor(code: status, details: string) {
    super(details);
    this.code = code;
  }
}

export const invalid = (details: string) => new Refusal(status.INVALID_ARGUMENT, details);
export const unready = (details: string) => new Refusal(status.FAILED_PRECONDITION, details);

const ID = "[a-zA-Z0-9_-]{1,63}";
const LOCATION = "projects/[^/]+/locations/[^/]+";
const RING = `${LOCATION}/keyRings/${ID}`;
const PATTERNS = {
  Id: ID,
  Location: LOCATION,
  KeyRing: RING,
  ImportJob: `${RING}/importJobs/${ID}`,
  CryptoKey: `${RING}/cryptoKeys/${ID}`,
  CryptoKeyVersion: `${RING}/cryptoKeys/${ID}/cryptoKeyVersions/${ID}`,
};

export type Kind = keyof typeof PATTERNS;

export function checkName(kind: Kind, name = "") {
  if (new RegExp(`^${PATTERNS[kind]}$`).test(name)) return name;
  throw invalid(`Resource name [${name}] does not match any known resource name pattern.`);
}

/** Refuses a field that this fake would otherwise ignore. */
export function only(message: object | undefined, ...known: string[]) {
  const stray = Object.keys(message ?? {}).find((field) => !known.includes(field));
  if (stray) throw new Refusal(status.UNIMPLEMENTED, `The field ${stray} is not supported here.`);
}

/** CRC-32C a bit at a time, as the wire's `Int64Value`. */
export function checksum(data: Uint8Array = new Uint8Array()) {
  let register = 0xffffffff;
  for (const byte of data) {
    register ^= byte;
    for (let bit = 0; bit < 8; bit++) register = (register >>> 1) ^ (register & 1 ? 0x82f63b78 : 0);
  }
  return { value: (register ^ 0xffffffff) >>> 0 };
}

/** Whether the request had a checksum for `field`. A wrong one is refused. */
export function verified(request: any, field: string, data: Uint8Array | undefined = request[field]) {
  const given = request[`${field}Crc32c`];
  if (!given) return false;
  if ((given.value ?? 0) === checksum(data).value) return true;
  throw invalid(`The checksum in field ${field}_crc32c did not match the data in field ${field}.`);
}

export function timestamp(milliseconds = Date.now()) {
  return { seconds: Math.floor(milliseconds / 1000), nanos: (milliseconds % 1000) * 1e6 };
}

/** One page, sorted by name as text. Every page but the last is followed by an empty one. */
export function page(request: any, field: string, all: { name: string }[], defaultSize: number) {
  only(request, "parent", "pageSize", "pageToken");
  const token = Buffer.from(request.pageToken ?? "", "base64url").toString() || `full 0 ${request.parent}`;
  const [kind, offset, parent] = token.split(" ");
  if (parent !== request.parent) throw invalid("Invalid page token.");
  const start = Number(offset);
  const end = kind === "empty" ? start : start + Math.min(request.pageSize || defaultSize, 1000);
  const next = `${kind === "empty" ? "full" : "empty"} ${end} ${parent}`;
  return {
    [field]: [...all].sort((a, b) => (a.name < b.name ? -1 : 1)).slice(start, end),
    nextPageToken: end < all.length ? Buffer.from(next).toString("base64url") : "",
    totalSize: all.length,
  };
}
