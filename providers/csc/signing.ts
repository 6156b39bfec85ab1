import { ALGORITHMS, type SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { BackendSignature, Call, SignData, SignRequest } from "../../src/core/backend.js";
import { asBuffer } from "../../src/core/bytes.js";
import { untilAborted, withDeadline } from "../../src/core/deadline.js";
import { ecdsaToDer } from "../../src/core/ecdsa-encoding.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { verifyLocally } from "../../src/core/local-crypto.js";
import { unfitting, unusable } from "../../src/core/selection.js";
import { hashOidOf, signAlgoParamsOf } from "./algorithms.js";
import { authorize, type Batch, collectAnswers, MAX_DIGESTS_IN_URL, type Signer } from "./authorization.js";
import type { Credential, Credentials } from "./credentials.js";
import { chooseFactors } from "./factors.js";
import { malformed, textOf, textsOf } from "./json.js";

/** Signs digests, as many under one authorization as the credential allows. */
export class Signing {
  readonly #signer: Signer;
  readonly #credentials: Credentials;
  /** Settles when the last batch that needs the signer is over. */
  #queue: Promise<unknown> = Promise.resolve();

  constructor(signer: Signer, credentials: Credentials) {
    this.#signer = signer;
    this.#credentials = credentials;
  }

  /** A signature for each input, in order. */
  async sign(request: SignRequest, inputs: readonly SignData[], call: Call): Promise<BackendSignature[]> {
    const credential = await this.#credentials.known(request, call);
    checkUsable(credential, request.algorithm);
    const { mode, bindsDigests, multisign } = credential;
    const size = mode === "oauth2code" && bindsDigests ? Math.min(multisign, MAX_DIGESTS_IN_URL) : multisign;
    if (inputs.length <= size) return this.#signBatch(request, credential, inputs, call);

    // Each batch has the whole deadline, or a long list could never finish.
    const limits = { timeout: Math.ceil(call.remaining()) || 1, signal: call.signal };
    const signatures: BackendSignature[] = [];
    await call.withoutDeadline(async () => {
      for (let start = 0; start < inputs.length; start += size) {
        const part = inputs.slice(start, start + size);
        const made = await withDeadline(limits, (own) =>
          this.#signer.person
            .attend(own, () => this.#signBatch(request, credential, part, own))
            .finally(() => {
              call.attempts += own.attempts;
            }),
        );
        for (const signature of made) signatures.push(signature);
      }
    });
    return signatures;
  }

  async #signBatch(
    request: SignRequest,
    credential: Credential,
    inputs: readonly SignData[],
    call: Call,
  ): Promise<BackendSignature[]> {
    const { algorithm } = request;
    const { version } = await this.#signer.discovery.info(call);
    const batch = { credential, algorithm, version, digests: inputs.map(({ digest }) => asBuffer(digest)) };
    const unattended = credential.mode === "explicit" && credential.factors.length === 0;
    const work = (): Promise<Buffer[]> => this.#authorizeAndSign(batch, call);
    const signatures = await (unattended ? work() : this.#inTurn(call, work));
    const checked = await verified(credential, algorithm, inputs, signatures);
    if (checked) return checked;
    const current = await this.#credentials.read({ name: request.name }, call);
    if (request.version && request.version !== current.description.version) {
      const message = "The certificate was renewed while signing. Read it again, and sign again.";
      throw new KeyhingeError("CERTIFICATE_MISMATCH", message, { retryable: true });
    }
    const renewed = await verified(current, algorithm, inputs, signatures);
    if (renewed) return renewed;
    throw new KeyhingeError(
      "CERTIFICATE_MISMATCH",
      `The service's signature does not verify as ${algorithm} under the credential's certificate, so it was discarded. Try another algorithm, or ask the provider.`,
    );
  }

  /** One at a time, so that a wrong PIN is known before the next call would send it, and prompts do not overlap. */
  #inTurn<T>(call: Call, work: () => Promise<T>): Promise<T> {
    const before = this.#queue;
    const result = untilAborted(before, call.signal).then(work);
    this.#queue = result.then(
      () => undefined,
      () => before,
    );
    return result;
  }

  async #authorizeAndSign(batch: Batch, call: Call): Promise<Buffer[]> {
    const { answers: guard, session } = this.#signer;
    const { id, factors, expression } = batch.credential;
    const answers = await collectAnswers(
      this.#signer,
      call,
      batch,
      chooseFactors(factors, expression, guard.available),
    );
    call.signal.throwIfAborted();
    let sad: string | undefined;
    try {
      sad = await authorize(this.#signer, call, batch, answers);
      // Some services judge the factors only now.
      const signatures = await this.#signHash(
        batch,
        sad,
        answers.map(({ value }) => value),
        call,
      );
      guard.succeeded(id, answers);
      session.spent(sad);
      return signatures;
    } catch (error) {
      guard.failed(id, answers, error, sad !== undefined);
      throw error;
    }
  }

  async #signHash(batch: Batch, sad: string, factors: (string | undefined)[], call: Call): Promise<Buffer[]> {
    const { session, transport } = this.#signer;
    const { credential, algorithm, digests, version } = batch;
    const method = "signatures/signHash";
    const request = {
      credentialID: credential.id,
      SAD: sad,
      [version === 1 ? "hash" : "hashes"]: digests.map((digest) => digest.toString("base64")),
      [version === 1 ? "hashAlgo" : "hashAlgorithmOID"]: hashOidOf(algorithm),
      signAlgo: credential.signAlgos.get(algorithm),
      signAlgoParams: signAlgoParamsOf(algorithm),
    };
    const handling = {
      repeat: "if-refused",
      secrets: [sad, ...factors],
      hasFactors: factors.length > 0,
    } as const;
    const reply = await session.call(call, method, request, handling);
    const requestID = textOf(reply.responseID);
    const poll = async (): Promise<unknown> =>
      (await session.call(call, "signatures/signPolling", { requestID })).signatures ?? undefined;
    const signatures = textsOf(reply.signatures ?? (requestID && (await transport.remote.poll(call, poll))));
    if (signatures.length !== digests.length) throw malformed(method, "signature for each digest");
    return signatures.map((signature) => Buffer.from(signature, "base64"));
  }
}

/** The core may not have read the key, and nobody should be asked to approve what cannot work. */
function checkUsable({ description, signAlgos }: Credential, algorithm: SignatureAlgorithm): void {
  if (description.state !== "enabled") throw unusable(description);
  if (Number(description.expiresAt) <= Date.now())
    throw new KeyhingeError(
      "KEY_DISABLED",
      "The credential's certificate has expired. Have the provider renew it.",
    );
  if (!signAlgos.has(algorithm)) throw unfitting(description, "sign", algorithm);
}

/** The signatures, if all verify. The API does not say how ECDSA is written, so that is found out here too. */
async function verified(
  { description: { publicKey, version }, certificates, signAlgos }: Credential,
  algorithm: SignatureAlgorithm,
  inputs: readonly SignData[],
  signatures: readonly Buffer[],
): Promise<BackendSignature[] | undefined> {
  if (!signAlgos.has(algorithm)) return undefined;
  const { scalarBytes } = ALGORITHMS[algorithm];
  const results: BackendSignature[] = [];
  for (const [index, given] of signatures.entries()) {
    const verifies = async (form: Buffer | undefined): Promise<Buffer | undefined> =>
      form && (await verifyLocally(publicKey, algorithm, inputs[index] as SignData, form)) ? form : undefined;
    const signature =
      (await verifies(scalarBytes ? ecdsaToDer(given, scalarBytes) : undefined)) ?? (await verifies(given));
    if (!signature) return undefined;
    results.push({ signature, version, certificates });
  }
  return results;
}
