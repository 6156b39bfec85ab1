// Azure Artifact Signing on loopback, after API 2024-06-15 in specification/artifactsigning of Azure/azure-rest-api-specs.
// Where that says only "bytes", the encodings are those that jsign and dotnet/sign read.
import { randomBytes, randomUUID, type X509Certificate } from "node:crypto";
import type { IncomingMessage } from "node:http";
import forge from "node-forge";
import { type Answer, answerWithFault, bodyOf, Faults } from "../../support/faults.js";
import { derOf, issueCertificate, nodeOf } from "../azure/certificates.js";
import {
  canSign,
  digestBytes,
  newEcKey,
  rsaKeySource,
  SIGNATURE_ALGORITHM,
  signDigest,
} from "../azure/cryptography.js";
import { serve } from "../azure/server.js";

const HOST = "weu.codesigning.azure.net";
const ACCOUNT = "contoso";
const PROFILE = "release";
const ROUTE = /^\/codesigningaccounts\/([^/]+)\/certificateprofiles\/([^/:]+)(?:(:sign)|\/sign\/([^/]+))$/;
const FIELDS = ["signatureAlgorithm", "digest", "fileHashList", "authenticodeHashList"];
const BASE64 = /^([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?$/;

export const IDENTITY_USAGE = "1.3.6.1.4.1.311.97.990309390.766961637.194916062.941502583";

const failure = (status: number, code: string, message: string): Answer => ({
  status,
  headers: { "x-ms-error-code": code },
  body: { error: { code, message } },
});

/** A SignedData with no signer. With `content`, that is encapsulated too. */
export function pkcs7(certificates: X509Certificate[], content?: Buffer) {
  const { create, Class, Type, oidToDer } = forge.asn1;
  const node = (type, value) => create(Class.UNIVERSAL, type, Array.isArray(value), value);
  const tagged = (...values) => create(Class.CONTEXT_SPECIFIC, 0, true, values);
  const oid = (name: string) => node(Type.OID, oidToDer(forge.pki.oids[name]).getBytes());
  const inner = content ? [tagged(node(Type.OCTETSTRING, content.toString("binary")))] : [];
  const signedData = node(Type.SEQUENCE, [
    node(Type.INTEGER, "\x01"),
    node(Type.SET, []),
    node(Type.SEQUENCE, [oid("data"), ...inner]),
    tagged(...certificates.map(({ raw }) => nodeOf(raw))),
    node(Type.SET, []),
  ]);
  return derOf(node(Type.SEQUENCE, [oid("signedData"), tagged(signedData)]));
}

/** Leaf first with the leaf as content, in base64 with line breaks, which JSON then encodes again. */
const encodeChain = (chain: X509Certificate[]) =>
  Buffer.from(pkcs7(chain, chain[0].raw).toString("base64").replace(/.{64}/g, "$&\r\n"));

/** Requests are counted in `faults` as `submit`, `poll` and `certchain`. The profile is `release`. */
export async function startArtifactSigningFake({ curve = undefined as string | undefined } = {}) {
  const newRsaKey = rsaKeySource();
  const authority = [
    { name: "basicConstraints", cA: true, critical: true },
    { name: "keyUsage", keyCertSign: true, cRLSign: true, critical: true },
  ];
  const [root, policy, issuing] = ["Root", "Policy", "Issuing"].map((role) => ({
    name: `Test ${role} CA`,
    key: newRsaKey(2048),
  }));
  const issuers = [
    [issuing, policy],
    [policy, root],
    [root, root],
  ].map(([subject, issuer]) => issueCertificate(subject, issuer, { hours: 24 * 365, extensions: authority }));

  function issue() {
    const key = curve ? newEcKey(curve) : newRsaKey(3072);
    const extensions = [
      { name: "basicConstraints", cA: false, critical: true },
      { name: "keyUsage", digitalSignature: true, critical: true },
      { name: "extKeyUsage", "1.3.6.1.4.1.311.97.1.0": true, codeSigning: true, [IDENTITY_USAGE]: true },
    ];
    const chain = [issueCertificate({ name: "Contoso Ltd", key }, issuing, { extensions }), ...issuers];
    return { key, chain, version: chain[0].fingerprint.replaceAll(":", ""), encoded: encodeChain(chain) };
  }

  const accessToken = `token-${randomBytes(18).toString("hex")}`;
  const operations = new Map<string, { waits: number; final: object }>();
  const faults = new Faults();
  const service = {
    /** The certificate that signs. */
    current: issue(),
    /** What `certchain` gives, if that is to differ. */
    announced: undefined as ReturnType<typeof issue> | undefined,
    /** How many polls find an operation still running. */
    pendingPolls: 0,
    /** Changes the answer to each submission. */
    accept: (answer: any): Answer => answer,
    /** Changes the final status of each operation. */
    finish: (status: any): object => status,
    /** Each accepted submission, with its correlation id. */
    submissions: [] as any[],
  };

  function submit(request: IncomingMessage, path: string, content: Buffer): Answer {
    if (request.headers["content-type"] !== "application/json")
      return failure(415, "UnsupportedMediaType", "Send JSON.");
    const body = JSON.parse(content.toString());
    const { signatureAlgorithm: algorithm, digest = "" } = body;
    const { key, encoded } = service.current;
    const bytes = Buffer.from(digest, "base64");
    if (Object.keys(body).some((name) => !FIELDS.includes(name)))
      return failure(400, "BadRequest", "Unknown field.");
    if (!SIGNATURE_ALGORITHM.test(algorithm) || !canSign(key, algorithm))
      return failure(400, "BadRequest", "The signature algorithm does not fit the profile.");
    if (!BASE64.test(digest) || bytes.length !== digestBytes(algorithm))
      return failure(400, "BadRequest", "Invalid digest.");

    const id = randomUUID();
    const result = {
      signature: signDigest(key, algorithm, bytes).toString("base64"),
      signingCertificate: encoded.toString("base64"),
    };
    operations.set(id, {
      waits: service.pendingPolls,
      final: service.finish({ id, status: "Succeeded", result }),
    });
    service.submissions.push({ ...body, correlationId: request.headers["x-correlation-id"] });
    const location = `https://${HOST}${path.replace(/:sign$/, "")}/sign/${id}?api-version=2024-06-15`;
    // The specification's own example has this status, which is not in its list.
    return service.accept({
      status: 202,
      headers: { "operation-location": location },
      body: { id, status: "In Progress", result: {} },
    });
  }

  function poll(id: string): Answer {
    const operation = operations.get(id);
    if (!operation) return failure(404, "NotFound", "There is no such operation.");
    const status = ["Running", "InProgress", "NotStarted"][operation.waits % 3];
    return { status: 200, body: operation.waits-- > 0 ? { id, status } : operation.final };
  }

  const { endpoint, close } = await serve(async (request, response) => {
    const content = await bodyOf(request);
    const url = new URL(request.url!, `https://${HOST}`);
    const [, account, profile, submits, id] = ROUTE.exec(url.pathname) ?? [];
    const operation = submits ? "submit" : id === "certchain" ? id : "poll";
    const normal = (): Answer => {
      if (request.headers.authorization !== `Bearer ${accessToken}`)
        return { status: 401, headers: { "www-authenticate": "Bearer" } };
      if (url.searchParams.get("api-version") !== "2024-06-15")
        return failure(400, "UnsupportedApiVersion", "Bad api-version.");
      if (!account || request.method !== (submits ? "POST" : "GET"))
        return failure(404, "NotFound", "There is no such route.");
      // The service does not tell a wrong name from a missing role.
      if (account !== ACCOUNT || profile !== PROFILE) return { status: 403 };
      if (operation === "submit") return submit(request, url.pathname, content);
      if (operation === "poll") return poll(id);
      const rootFirst = (service.announced ?? service.current).chain.toReversed();
      return { status: 200, headers: { "content-type": "application/pkcs7-mime" }, body: pkcs7(rootFirst) };
    };
    await answerWithFault(faults.next(operation), response, {
      normal,
      throttled: failure(429, "TooManyRequests", "Too many requests."),
      unavailable: failure(503, "ServiceUnavailable", "The service is unavailable."),
    });
  });

  return {
    uri: `artifactsigning://${HOST}/${ACCOUNT}?endpoint=${endpoint}`,
    keyUri: `artifactsigning://${HOST}/${ACCOUNT}/${PROFILE}?endpoint=${endpoint}`,
    /** The same for a child process, which has only the URI and `env`. */
    envKeyUri: (name = PROFILE) =>
      `artifactsigning://${HOST}/${ACCOUNT}/${name}?endpoint=${endpoint}&access-token-env=SIGNING_TOKEN`,
    env: { SIGNING_TOKEN: accessToken },
    options: { accessToken },
    account: ACCOUNT,
    profile: PROFILE,
    /** The certificate to trust. */
    root: issuers.at(-1)!,
    endpoint,
    faults,
    service,
    /** Gives the profile a new key and certificate, as happens daily. */
    renew() {
      service.current = issue();
      return service.current;
    },
    close,
  };
}
