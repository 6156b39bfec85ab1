// An RFC 3161 authority, for faults and offline runs. It is built from the RFC with asn1js alone.
import { createHash, type KeyObject, sign, type X509Certificate } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";
import * as asn1 from "asn1js";
import { answerWithFault, bodyOf, Faults } from "../../support/faults.js";

const sequence = (...value: any[]) => new asn1.Sequence({ value });
const set = (...value: any[]) => new asn1.Set({ value });
const tagged = (tagNumber: number, ...value: any[]) =>
  new asn1.Constructed({ idBlock: { tagClass: 3, tagNumber }, value });
const oid = (value: string) => new asn1.ObjectIdentifier({ value });
const integer = (value: number) => new asn1.Integer({ value });
const octets = (bytes: Uint8Array) => new asn1.OctetString({ valueHex: bytes });
const decode = (bytes: Uint8Array) => asn1.fromBER(bytes, { parseEmbedded: false }).result;
const encode = (value: any) => Buffer.from(value.toBER());
const partsOf = (value: any): any[] => value.valueBlock.value;
const sha256 = (bytes: Uint8Array) => createHash("sha256").update(bytes).digest();

const SHA256 = "2.16.840.1.101.3.4.2.1";
const TST_INFO = "1.2.840.113549.1.9.16.1.4";

/** How a reply is wrong. A number is the bit of a `PKIFailureInfo`. */
export type Misdeed = "nonce" | "no-nonce" | "imprint" | "signature" | "no-certificate" | "html" | number;

/** Signs with a P-256 key. */
export async function startTimestampFake({
  privateKey,
  chain,
}: {
  privateKey: KeyObject;
  chain: X509Certificate[];
}) {
  const reply = (request: Buffer) => {
    const { misdeed } = fake;
    if (misdeed === "html") return "<html>Please log in</html>";
    if (typeof misdeed === "number") {
      const bits = Buffer.alloc(4);
      bits.writeUInt32BE(0x80000000 >>> misdeed);
      const text = sequence(new asn1.Utf8String({ value: "Not \x1b[31mtoday" }));
      return encode(sequence(sequence(integer(2), text, new asn1.BitString({ valueHex: bits }))));
    }
    const [, imprint, nonce] = partsOf(decode(request));
    const info = encode(
      sequence(
        integer(1),
        oid("1.2.3.4"),
        misdeed === "imprint" ? sequence(sequence(oid(SHA256)), octets(sha256(request))) : imprint,
        integer(fake.faults.count()),
        new asn1.GeneralizedTime({ valueDate: fake.time ?? new Date() }),
        ...(misdeed === "no-nonce" ? [] : [misdeed === "nonce" ? integer(7) : nonce]),
      ),
    );
    const attributes = [
      sequence(oid("1.2.840.113549.1.9.3"), set(oid(TST_INFO))),
      sequence(oid("1.2.840.113549.1.9.4"), set(octets(sha256(info)))),
      sequence(
        oid("1.2.840.113549.1.9.16.2.47"),
        set(sequence(sequence(sequence(octets(sha256(chain[0].raw)))))),
      ),
    ];
    const [, serial, , issuer] = partsOf(partsOf(decode(chain[0].raw))[0]);
    const signer = sequence(
      integer(1),
      sequence(issuer, serial),
      sequence(oid(SHA256)),
      tagged(0, ...attributes),
      sequence(oid("1.2.840.10045.4.3.2")),
      octets(sign("sha256", misdeed === "signature" ? info : encode(set(...attributes)), privateKey)),
    );
    const certificates =
      misdeed === "no-certificate" ? [] : [tagged(0, ...chain.map((entry) => decode(entry.raw)))];
    const signedData = sequence(
      integer(3),
      set(sequence(oid(SHA256))),
      sequence(oid(TST_INFO), tagged(0, octets(info))),
      ...certificates,
      set(signer),
    );
    return encode(
      sequence(sequence(integer(0)), sequence(oid("1.2.840.113549.1.7.2"), tagged(0, signedData))),
    );
  };

  const server = createServer(async (request, response) => {
    const body = await bodyOf(request);
    fake.seen.push({ at: performance.now(), authorization: request.headers.authorization });
    const fits =
      request.method === "POST" && request.headers["content-type"] === "application/timestamp-query";
    await answerWithFault(fake.faults.next("timestamp"), response, {
      normal: () => (fits ? { status: 200, body: reply(body) } : { status: 400 }),
      throttled: { status: 429, headers: { "retry-after": "0" } },
      unavailable: { status: 503 },
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const fake = {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/tsa`,
    faults: new Faults(),
    seen: [] as { at: number; authorization?: string }[],
    misdeed: undefined as Misdeed | undefined,
    /** The time that it attests; by default now. */
    time: undefined as Date | undefined,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
  return fake;
}
