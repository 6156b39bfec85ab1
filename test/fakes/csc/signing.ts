// Credentials, SADs and signatures (sections 11.4, 11.5 and 11.10).
import type { KeyObject, X509Certificate } from "node:crypto";
import forge from "node-forge";
import { issueCertificate, nodeOf } from "../azure/certificates.js";
import { CURVES, curveOf, newEcKey, rsaKeySource, signDigest } from "../azure/cryptography.js";
import { demand, OIDS, only, type Refusal, type Secrets, type Settings } from "./protocol.js";

const MGF1 = "1.2.840.113549.1.1.8";
const PAGE_SIZE = 2;

export interface Credential {
  key: KeyObject;
  algo: string[];
  certificates: X509Certificate[];
  status: "enabled" | "disabled";
  certificateStatus: string;
}

const sizeOf = (oids: object, oid: string) => Object.entries(oids).find(([, known]) => known === oid)?.[0];

export class Signing {
  readonly credentials = new Map<string, Credential>();
  readonly sads = new Map<string, { id: string; left: number; hashes?: string[]; verdict?: Refusal }>();
  readonly #results = new Map<string, { polls: number; signatures: string[] }>();
  readonly #settings: Settings;
  readonly #secrets: Secrets;
  readonly #rsaKey = rsaKeySource();
  readonly #issuer = { name: "CSC test root", key: this.#rsaKey(2048) };
  readonly root = issueCertificate(this.#issuer, this.#issuer, {
    extensions: [{ name: "basicConstraints", cA: true }],
  });

  constructor(settings: Settings, secrets: Secrets) {
    this.#settings = settings;
    this.#secrets = secrets;
    this.add("rsa", this.#rsaKey(2048), [OIDS.rsa, OIDS.pss]);
    this.add("rsa 2/&=", this.#rsaKey(2048), [OIDS.rsaWith[256], OIDS.rsaWith[512]]);
    this.add("ec", newEcKey("P-256"), [OIDS.ecdsaWith[256]]);
    this.add("ec-p384", newEcKey("P-384"), Object.values(OIDS.ecdsaWith));
  }

  /** Makes a credential, or gives it a new key and certificate. */
  add(id: string, key: KeyObject, algo: string[], { hours = 72 } = {}) {
    const certificates = [
      issueCertificate({ name: `Signer ${id}`, key }, this.#issuer, { hours }),
      this.root,
    ];
    this.credentials.set(id, { key, algo, certificates, status: "enabled", certificateStatus: "valid" });
  }

  credential(id: string) {
    const found = this.credentials.get(id);
    demand(found, "Invalid parameter credentialID");
    return found;
  }

  list(body: any) {
    const all = [...this.credentials.keys()];
    demand(!body.userID || this.#settings.authType.includes("external"), "userID parameter MUST be null");
    if (this.#settings.version === 2) {
      only(body, "userID");
      return { credentialIDs: all };
    }
    only(body, "userID", "maxResults", "pageToken");
    const start = Number(body.pageToken?.slice(3) ?? 0);
    const end = start + Math.min(body.maxResults ?? PAGE_SIZE, PAGE_SIZE);
    return {
      credentialIDs: all.slice(start, end),
      nextPageToken: end < all.length ? `at-${end}` : undefined,
    };
  }

  info(body: any) {
    only(body, "credentialID", "certificates", "certInfo", "authInfo");
    const { key, algo, certificates, status, certificateStatus } = this.credential(body.credentialID);
    const sent = certificates.slice(0, { none: 0, single: 1, chain: 9 }[body.certificates ?? "single"]);
    return {
      key: { status, algo, len: key.asymmetricKeyDetails!.modulusLength ?? Number(curveOf(key)!.slice(2)) },
      cert: { status: certificateStatus, certificates: sent.map(({ raw }) => raw.toString("base64")) },
      SCAL: String(this.#settings.scal),
      multisign: this.#settings.multisign,
    };
  }

  /** Throws unless this much may be authorized. */
  checkGrant(id: string, count: number, hashes: string[] | undefined) {
    demand(this.credential(id).status === "enabled", "The credential identified by credentialID is disabled");
    demand(Number.isInteger(count) && count >= 1, "Invalid value for parameter numSignatures");
    demand(count <= this.#settings.multisign, "Numbers of signatures is too high");
    demand(
      hashes ? hashes.length === count : this.#settings.scal === 1,
      "Missing (or invalid type) array parameter hash",
    );
  }

  /** A SAD. With a `verdict`, that is what its use gives. */
  grant(id: string, count: number, hashes: string[] | undefined, verdict?: Refusal) {
    this.checkGrant(id, count, hashes);
    const sad = this.#secrets.make("sad");
    this.sads.set(sad, { id, left: count, hashes, verdict });
    return sad;
  }

  signHash(body: any) {
    const [hashField, oidField] =
      this.#settings.version === 1 ? ["hash", "hashAlgo"] : ["hashes", "hashAlgorithmOID"];
    only(body, "credentialID", "SAD", hashField, oidField, "signAlgo", "signAlgoParams");
    const { key, algo } = this.credential(body.credentialID);
    const sad = this.sads.get(body.SAD);
    demand(sad?.id === body.credentialID && sad, "Invalid parameter SAD");
    if (sad.verdict) throw sad.verdict;
    const hashes: string[] = body[hashField];
    demand(hashes?.length > 0, "Empty hash array");
    demand(hashes.length <= sad.left, "Invalid parameter SAD");
    demand(
      hashes.every((hash) => sad.hashes?.includes(hash) ?? true),
      "Hash is not authorized by the SAD",
    );
    demand(algo.includes(body.signAlgo), "Invalid parameter signAlgo");
    const algorithm = algorithmOf(body.signAlgo, body[oidField], body.signAlgoParams);
    const signatures = hashes.map((hash) => {
      const digest = Buffer.from(hash, "base64");
      demand(digest.toString("base64") === hash, "Invalid Base64 hash string parameter");
      demand(digest.length * 8 === Number(algorithm.slice(2)), "Invalid digest value length");
      const signature = signDigest(key, algorithm, digest);
      if (!algorithm.startsWith("ES") || this.#settings.ecdsa === "raw") return signature.toString("base64");
      return Buffer.from(CURVES[curveOf(key)!].ecdsa.Signature.fromBytes(signature).toBytes("der")).toString(
        "base64",
      );
    });
    sad.left -= hashes.length;
    if (sad.left === 0) this.sads.delete(body.SAD);
    if (!this.#settings.asynchronous) return { signatures };
    const responseID = this.#secrets.make("response");
    this.#results.set(responseID, { polls: 0, signatures });
    return { responseID };
  }

  signPolling({ requestID }: any) {
    const result = this.#results.get(requestID);
    demand(result, "Invalid parameter requestID");
    demand(
      ++result.polls > 1,
      "The previous asynchronous signature request is in process",
      "accepted_request",
      202,
    );
    return { signatures: result.signatures };
  }
}

function algorithmOf(signAlgo: string, hashOid: string, parameters: string | undefined) {
  if (signAlgo === OIDS.pss) return `PS${pssSize(parameters)}`;
  demand(!parameters, "Invalid parameter signAlgoParams");
  const size = signAlgo === OIDS.rsa ? sizeOf(OIDS.sha, hashOid) : sizeOf(OIDS.rsaWith, signAlgo);
  demand(size || signAlgo !== OIDS.rsa, "Missing (or invalid type) string parameter hashAlgorithmOID");
  return size ? `RS${size}` : `ES${sizeOf(OIDS.ecdsaWith, signAlgo)}`;
}

/** Reads RSASSA-PSS-params, of which only the usual kind is supported: one hash, and a salt of its length. */
function pssSize(parameters: string | undefined) {
  demand(parameters, "Missing (or invalid type) string parameter signAlgoParams");
  const [hash, mask, salt] = (nodeOf(Buffer.from(parameters, "base64")).value as any[]).map(
    ({ value }) => value[0],
  );
  const oidOf = (identifier: any) => forge.asn1.derToOid(identifier.value[0].value);
  const size = sizeOf(OIDS.sha, oidOf(hash));
  const usual =
    oidOf(mask) === MGF1 &&
    oidOf(mask.value[1]) === oidOf(hash) &&
    salt.value.charCodeAt(0) * 8 === Number(size);
  demand(usual, "Invalid parameter signAlgoParams");
  return size;
}
