import { ALGORITHMS, algorithmsFor, type SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { Backend, Call, KeyDescription, KeyRef, SignData } from "../../src/core/backend.js";
import { ecdsaToDer } from "../../src/core/ecdsa-encoding.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { keyTypeOf } from "../../src/core/key-types.js";
import { verifyLocally } from "../../src/core/local-crypto.js";
import { quote } from "../../src/core/text.js";
import type { Account } from "./account.js";
import { type Chain, Profile } from "./profile.js";
import type { Service } from "./service.js";

const MAX_PROFILES = 1000;

/** A profile's own usage lies under this arc, and outlives its certificates. Every public one has `.1.0`. */
const IDENTITY_USAGE = /^1\.3\.6\.1\.4\.1\.311\.97\.(?!1\.0$)/;

/** An account as a backend. Its keys are its certificate profiles, and their versions are their certificates. */
export function artifactSigningBackend(account: Account, service: Service): Backend {
  const profiles = new Map<string, Profile>();

  function profileOf(name: string): Profile {
    const profile = profiles.get(name) ?? new Profile();
    profiles.set(name, profile);
    if (profiles.size > MAX_PROFILES) profiles.delete(profiles.keys().next().value as string);
    return profile;
  }

  async function chainOf({ name, version }: KeyRef, call: Call): Promise<Chain> {
    const profile = profileOf(name);
    const known = version && profile.find(version);
    if (known) return known;
    const current = await profile.announced(await service.chain(name, call));
    const chain = version ? profile.find(version) : current;
    if (chain) return chain;
    throw new KeyhingeError(
      "NOT_FOUND",
      `The profile's certificate is ${current.version}, not ${quote(String(version))}, and the service keeps no earlier one. Leave version out to sign; to verify, open the certificate that came with the signature.`,
    );
  }

  return {
    uri: account.uri(),
    capabilities: { keyTypes: ["rsa-3072"] },
    keyUri: (name) => account.uri(name),
    // Without dates: a clock that runs slow must not refuse a certificate that was issued a moment ago.
    describe: async (key, call) => describe(await chainOf(key, call)),
    info: async (key, call) => describeFully(await chainOf(key, call)),
    certificates: async (key, call) => (await chainOf(key, call)).certificates,

    async versions(name, _cursor, call) {
      const current = await chainOf({ name }, call);
      const earlier = profileOf(name)
        .all()
        .filter(({ version }) => version !== current.version);
      return { items: [current, ...earlier].map(describe) };
    },

    async sign({ name, version, algorithm }, data, call) {
      if (!ALGORITHMS[algorithm].prehashed)
        throw new KeyhingeError(
          "UNSUPPORTED",
          `Artifact Signing has no ${algorithm}. Leave algorithm out to use the certificate's own.`,
        );
      const signed = await service.sign(name, algorithm, data.digest, call);
      const chain = await profileOf(name).signedWith(signed.chain, version);
      if (version && version.toUpperCase() !== chain.version) {
        throw new KeyhingeError(
          "CERTIFICATE_MISMATCH",
          `The profile now signs with the certificate ${chain.version}, not ${quote(version)}: it is renewed daily. Read the certificate again, and sign again.`,
          { retryable: true },
        );
      }
      const signature = await checked(chain, algorithm, data, signed.signature);
      return { signature, version: chain.version, certificates: chain.certificates };
    },

    close: () => service.close(),
  };
}

function describe({ version, leaf, publicKey }: Chain): KeyDescription {
  const type = keyTypeOf(publicKey);
  const identityUsage = leaf.keyUsage?.find((oid) => IDENTITY_USAGE.test(oid));
  const details = {
    subject: (leaf.subject ?? "").replaceAll("\n", ", "),
    ...(identityUsage && { identityUsage }),
  };
  return {
    type,
    version,
    state: "enabled",
    algorithms: algorithmsFor(type, "sign"),
    hsm: true,
    publicKey,
    details,
  };
}

function describeFully(chain: Chain): KeyDescription {
  return {
    ...describe(chain),
    notBefore: new Date(chain.leaf.validFrom),
    expiresAt: new Date(chain.leaf.validTo),
  };
}

/** The signature, with ECDSA in DER, once it verifies. The specification does not say how ECDSA is written. */
async function checked(
  { publicKey }: Chain,
  algorithm: SignatureAlgorithm,
  data: SignData,
  signature: Buffer,
): Promise<Buffer> {
  const { scalarBytes } = ALGORITHMS[algorithm];
  const der = (scalarBytes && ecdsaToDer(signature, scalarBytes)) || signature;
  const fits = algorithmsFor(keyTypeOf(publicKey)).includes(algorithm);
  if (fits && (await verifyLocally(publicKey, algorithm, data, der))) return der;
  throw new KeyhingeError(
    "INTEGRITY",
    `The service's signature is no ${algorithm} signature under the certificate that came with it, so it was thrown away. Sign again.`,
  );
}
