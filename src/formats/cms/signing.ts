// Making SignedData for any number of inputs: hash them all, sign once, then timestamp and finish each.
import type { X509Certificate } from "node:crypto";
import type { Key } from "../../core/api.js";
import { mapConcurrently } from "../../core/concurrency.js";
import { KeyhingeError } from "../../core/errors.js";
import { openedWith } from "../../core/opened-with.js";
import {
  attribute,
  constructedTag,
  explicit,
  integer,
  octetString,
  oid,
  retagged,
  sequence,
  setOf,
} from "../asn1/write.js";
import type { TimestampSource } from "../timestamp/options.js";
import { hashIdentifier, signerIdentifier } from "../x509/algorithms.js";
import { fieldsOf } from "../x509/certificate-fields.js";
import { signingFault } from "../x509/path.js";
import {
  type Identity,
  SIGNER_OPTIONS,
  type SignedMessage,
  type SignerOptions,
  signEachAs,
  unfitCertificate,
} from "../x509/signer.js";
import { throwIfAborted } from "./content.js";
import { CMS } from "./signed-data.js";

const CONCURRENCY = 8;

/** The options of every format that is built on SignedData. */
export interface SigningOptions extends SignerOptions {
  /** An RFC 3161 authority's URL, or several to try in order. If none gives a timestamp, signing fails. */
  timestamp?: TimestampSource;
}

/** The names in {@link SigningOptions}. */
export const SIGNING_OPTIONS: readonly string[] = [...SIGNER_OPTIONS, "timestamp"];

/** What every finished signature reports. */
export interface SigningResult {
  /** The signer's certificate. */
  certificate: X509Certificate;
  /** The time in the timestamp, if one was asked for. */
  timestamp: Date | undefined;
}

/** How one of many inputs ended: with its result, or with an `error`. */
export type Outcome<Result> =
  (Result & { error?: undefined }) | ({ error: KeyhingeError } & { [Field in keyof Result]?: undefined });

/** The option of a call that signs many inputs. */
export interface ProgressOptions<Result> {
  /** Called as each input is done or has failed, in any order. */
  onResult?: (outcome: Outcome<Result>, index: number) => void;
}

/** One input that has been hashed. */
export interface Draft<Result> {
  digest: Uint8Array;
  /** The encoded value that goes inside the signature, unless that is detached. */
  content: Uint8Array | undefined;
  finish(signedData: Buffer, result: SigningResult): Result | Promise<Result>;
}

/** What tells one format from another. */
export interface Profile<Input, Result> {
  contentType: string;
  timestampType: string;
  /** Whether the hash's identifier has a `NULL` parameter. */
  nullParameters: boolean;
  /** The signed attributes besides type and digest. It refuses a certificate that is unfit. */
  attributes(identity: Identity): Buffer[];
  certificates(identity: Identity): X509Certificate[];
  draft(input: Input): Promise<Draft<Result>>;
}

/** A failure of one input is its outcome. A failure of the key is thrown, and then nothing has been finished. */
export async function signAll<Input, Result>(
  key: Key,
  first: Identity,
  inputs: readonly Input[],
  profile: Profile<Input, Result>,
  options: SigningOptions & ProgressOptions<Result>,
): Promise<Outcome<Result>[]> {
  const attributesOf = attributesFor(profile);
  // An unfit certificate is refused before any file is read.
  attributesOf(first);
  const timestamper =
    options.timestamp === undefined
      ? undefined
      : await (await import("../timestamp/client.js")).openTimestamper(
          options.timestamp,
          openedWith(key.provider),
        );

  const outcomes = new Array<Outcome<Result>>(inputs.length);
  const settle = (index: number, outcome: Outcome<Result>): undefined => {
    outcomes[index] = outcome;
    options.onResult?.(outcome, index);
  };
  const attempt = async <T>(index: number, work: () => Promise<T>): Promise<T | undefined> => {
    try {
      throwIfAborted(options.signal);
      return await work();
    } catch (error) {
      if (!(error instanceof KeyhingeError)) throw error;
      return settle(index, { error } as Outcome<Result>);
    }
  };

  try {
    const drafted = await mapConcurrently(inputs, CONCURRENCY, (input, index) =>
      attempt(index, async () => ({ index, draft: await profile.draft(input) })),
    );
    throwIfAborted(options.signal);
    const ready = drafted.filter((entry) => entry !== undefined);
    const build = ({ draft }: (typeof ready)[number], identity: Identity): Buffer =>
      setOf(attribute(CMS.messageDigest, octetString(draft.digest)), ...attributesOf(identity));
    const signatures = await signEachAs(key, first, ready, build, options);
    await mapConcurrently(ready, CONCURRENCY, ({ index, draft }, position) =>
      attempt(index, async () => {
        const signed = signatures[position] as SignedMessage;
        const { certificate } = signed.identity;
        const stamp = await timestamper?.stamp(signed, options.signal);
        const signedData = encodeSignedData(profile, draft.content, signed, stamp?.token);
        return draft.finish(signedData, { certificate, timestamp: stamp?.time });
      }).then((result) => result && settle(index, result as Outcome<Result>)),
    );
    return outcomes;
  } finally {
    await timestamper?.close();
  }
}

/** The result of the one input, or its failure thrown. */
export function onlyResult<Result>([outcome]: Outcome<Result>[]): Result {
  if (outcome?.error) throw outcome.error;
  return outcome as Result;
}

/** The signed attributes that all inputs share, encoded once for each identity. */
function attributesFor(
  profile: Pick<Profile<unknown, unknown>, "attributes" | "contentType">,
): (identity: Identity) => Buffer[] {
  const encoded = new Map<Identity, Buffer[]>();
  return (identity) => {
    const known = encoded.get(identity);
    if (known) return known;
    const fault = signingFault(fieldsOf(identity.certificate));
    if (fault) throw unfitCertificate(identity.certificate, `${fault}. Use one with digitalSignature`);
    const attributes = [
      attribute(CMS.contentType, oid(profile.contentType)),
      ...profile.attributes(identity),
    ];
    encoded.set(identity, attributes);
    return attributes;
  };
}

function encodeSignedData(
  profile: Omit<Profile<unknown, unknown>, "draft">,
  content: Uint8Array | undefined,
  { identity, message, signature }: SignedMessage,
  token: Uint8Array | undefined,
): Buffer {
  const { issuer, serialNumber } = fieldsOf(identity.certificate);
  const hash = hashIdentifier(identity.scheme.hash, profile.nullParameters);
  const signerInfo = sequence(
    integer(1),
    sequence(issuer.encoded, serialNumber.encoded),
    hash,
    retagged(constructedTag(0), message),
    signerIdentifier(identity.scheme),
    octetString(signature),
    token && explicit(1, attribute(profile.timestampType, token)),
  );
  const signedData = sequence(
    integer(1),
    setOf(hash),
    sequence(oid(profile.contentType), content && explicit(0, content)),
    retagged(constructedTag(0), setOf(...profile.certificates(identity).map(({ raw }) => raw))),
    setOf(signerInfo),
  );
  return sequence(oid(CMS.signedData), explicit(0, signedData));
}
