import type { Call } from "../../src/core/backend.js";
import { asBuffer } from "../../src/core/bytes.js";
import type { RequestPolicy } from "../../src/remote/remote.js";

/** One request to Vault's HTTP API. */
export interface VaultRequest {
  readonly method: "GET" | "POST" | "DELETE";
  /** What follows `/v1/`, with every part already checked. */
  readonly path: string;
  readonly body?: Readonly<Record<string, unknown>>;
  readonly token?: string;
  readonly repeat?: RequestPolicy["repeat"];
  /** The policy capability that it needs, where the method does not tell. */
  readonly capability?: string;
}

/** A reply, with its JSON if it has any. */
export interface VaultReply {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: Readonly<Record<string, unknown>> | undefined;
}

/** Gives the body of a successful reply, or throws a `KeyhingeError`. */
export interface Sender {
  send(call: Call, request: VaultRequest): Promise<Record<string, unknown>>;
}

/** A signature, MAC or ciphertext in Vault's own text. */
export function frame(bytes: Uint8Array, version: string | number): string {
  return `vault:v${version}:${base64(bytes)}`;
}

/** The parts of `vault:vN:BASE64`, or undefined if it is not exactly that. */
export function unframe(text: unknown): { version: string; bytes: Buffer } | undefined {
  const match = typeof text === "string" ? /^vault:v([1-9]\d{0,8}):/.exec(text) : null;
  if (!match) return undefined;
  const encoded = match.input.slice(match[0].length);
  const bytes = Buffer.from(encoded, "base64");
  // Node's decoder skips what it cannot read, and Go's ignores the last bits.
  return bytes.toString("base64") === encoded ? { version: match[1] as string, bytes } : undefined;
}

/** Bytes as Vault takes them. */
export function base64(bytes: Uint8Array): string {
  return asBuffer(bytes).toString("base64");
}
