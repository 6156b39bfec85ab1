// The messages of RFC 3161.
import { randomBytes } from "node:crypto";
import type { HashName } from "../../core/algorithms.js";
import { KeyhingeError } from "../../core/errors.js";
import { quote } from "../../core/text.js";
import { decode, type Fields } from "../asn1/read.js";
import { integer, octetString, sequence, TAG, trueValue } from "../asn1/write.js";
import { digestOf } from "../cms/integrity.js";
import { hashIdentifier } from "../x509/algorithms.js";
import { readToken, type Stamp } from "./token.js";

const GRANTED = [0n, 1n];
const WAITING = 3n;
const FAILURES: Readonly<Record<number, { name: string; passes?: true }>> = {
  0: { name: "badAlg" },
  2: { name: "badRequest" },
  5: { name: "badDataFormat" },
  14: { name: "timeNotAvailable", passes: true },
  15: { name: "unacceptedPolicy" },
  16: { name: "unacceptedExtension" },
  17: { name: "addInfoNotAvailable" },
  25: { name: "systemFailure", passes: true },
};

/** A request for a timestamp on a signature. */
export interface Query {
  signature: Uint8Array;
  hash: HashName;
  nonce: bigint;
  encoded: Buffer;
}

/** A token that answers a query. */
export interface Timestamp extends Stamp {
  token: Buffer;
}

/** A `TimeStampReq` that asks for the authority's certificate. */
export function createQuery(signature: Uint8Array, hash: HashName): Query {
  const nonce = randomBytes(8).readBigUInt64BE() >> 1n;
  const imprint = sequence(hashIdentifier(hash), octetString(digestOf(hash, signature)));
  return { signature, hash, nonce, encoded: sequence(integer(1), imprint, integer(nonce), trueValue()) };
}

/** Reads a `TimeStampResp`, and checks the token's imprint, nonce and signature. */
export function readReply(body: Buffer, query: Query): Timestamp {
  if (body[0] !== TAG.sequence)
    throw new KeyhingeError(
      "INTEGRITY",
      "The reply is not a timestamp. Check that the URL is for RFC 3161, and any proxy.",
    );
  const reply = decode(body, "The reply").fields();
  checkStatus(reply.next().fields());
  const token = reply.next();
  const stamp = readToken(token, query.signature);
  if (stamp.nonce !== query.nonce || stamp.hash !== query.hash)
    throw new KeyhingeError(
      "INTEGRITY",
      "The timestamp is not valid. Its nonce or hash is not that of the request.",
    );
  return { ...stamp, token: token.encoded };
}

function checkStatus(info: Fields): void {
  const status = info.next().integer();
  if (GRANTED.includes(status)) return;
  const said = info.optional(TAG.sequence)?.items()[0]?.text();
  const bits = info.optional(TAG.bitString)?.bits();
  const [, failure] =
    Object.entries(FAILURES).find(([bit]) => (bits?.[+bit >> 3] ?? 0) & (0x80 >> (+bit % 8))) ?? [];
  const passes = status === WAITING || failure?.passes;
  throw new KeyhingeError(
    passes ? "UNAVAILABLE" : "UNSUPPORTED",
    `The authority refused (${failure?.name ?? `status ${status}`}${said ? `: ${quote(said)}` : ""}). ${passes ? "Try again later." : "Use another authority or hash."}`,
  );
}
