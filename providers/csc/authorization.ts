// Credential authorization: from the signer's factors to the Signature Activation Data (SAD).
import type { SignatureAlgorithm } from "../../src/core/algorithms.js";
import type { Call } from "../../src/core/backend.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { hashOidOf } from "./algorithms.js";
import type { Answer, Answers } from "./answers.js";
import type { Credential } from "./credentials.js";
import { displayable, type Factor } from "./factors.js";
import { type Json, required, textOf } from "./json.js";
import { browserGrant, type Tools } from "./oauth.js";
import type { CscPrompt } from "./options.js";
import type { Session } from "./session.js";

/** More digests than this make a URL that servers refuse. */
export const MAX_DIGESTS_IN_URL = 64;
/** In implicit mode, a reply that takes longer than this is taken to wait for the signer. */
const PROMPT_REPLY_TIME = 1500;
const POLLING = { initialDelay: 250, maxDelay: 2000 };

/** What signing works with. */
export interface Signer extends Tools {
  readonly session: Session;
  readonly answers: Answers;
}

/** Digests that one authorization covers. */
export interface Batch {
  readonly credential: Credential;
  readonly algorithm: SignatureAlgorithm;
  readonly digests: readonly Buffer[];
  /** The version of the API. */
  readonly version: 1 | 2;
}

function promptFor({ credential, digests }: Batch, factor: Partial<Factor>, signal: AbortSignal): CscPrompt {
  const { label = "Approval", description } = factor;
  return { credential: credential.id, signatures: digests.length, label, description, signal };
}

/** Collects an answer for each factor. The PIN comes first, since a code may expire. */
export async function collectAnswers(
  signer: Signer,
  call: Call,
  batch: Batch,
  factors: readonly Factor[],
): Promise<Answer[]> {
  const { answers, session } = signer;
  const ofKind = (kind: Factor["kind"]): Factor[] => factors.filter((factor) => factor.kind === kind);
  const [unknown] = ofKind("unknown");
  if (unknown) {
    const message = `The credential needs ${unknown.label}, a kind of factor that the API does not define. Use the provider's own software.`;
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  for (const factor of ofKind("code")) answers.requireCodes(factor);
  const collected: Answer[] = [];
  for (const factor of ofKind("pin")) {
    const value = await answers.pin(call, factor, promptFor(batch, factor, call.signal));
    if (value !== undefined) collected.push({ factor, value });
  }
  for (const factor of ofKind("code")) {
    const { trigger, id } = factor;
    const request = {
      credentialID: batch.credential.id,
      authObjectID: trigger === "credentials/getChallenge" ? id : undefined,
    };
    const sent = trigger && (await session.call(call, trigger, request, { repeat: "if-refused" }));
    const prompt = { ...promptFor(batch, factor, call.signal), challenge: displayable(sent?.challenge) };
    collected.push({ factor, value: await answers.code(call, factor, prompt) });
  }
  return [...collected, ...ofKind("approval").map((factor) => ({ factor }))];
}

/** The SAD for a batch, once the signer has approved it. */
export async function authorize(
  signer: Signer,
  call: Call,
  batch: Batch,
  answers: readonly Answer[],
): Promise<string> {
  const { credential } = batch;
  if (credential.mode === "oauth2code") return authorizeInBrowser(signer, call, batch);
  const { person, options } = signer;
  const approval = answers.find(({ factor }) => factor.kind === "approval")?.factor;
  const over = new AbortController();
  let told = false;
  const tell = (): void => {
    const prompt = promptFor(batch, approval ?? {}, over.signal);
    if (told) return;
    told = true;
    person.waitFor(granted);
    // The request is out, so a failure to show the notice must not lose the approval.
    (async () => options.onApproval?.(prompt))().catch(() => signer.warn("The option onApproval failed."));
  };
  const mayBlock =
    approval !== undefined || (credential.mode === "implicit" && options.onApproval !== undefined);
  const timer = mayBlock ? setTimeout(tell, approval ? 0 : PROMPT_REPLY_TIME) : undefined;
  const send = (own: Call): Promise<Json> => submit(signer, own, batch, answers);
  const granted: Promise<string> = (mayBlock ? person.approval(call, send) : send(call)).then((reply) => {
    if (textOf(reply.SAD) || !reply.handle) return required(reply, "SAD", "credentials/authorize");
    tell();
    return person.approval(call, (own) => awaitApproval(signer, own, reply));
  });
  return granted.finally(() => {
    clearTimeout(timer);
    over.abort();
  });
}

/** The digests are named at SCAL 1 too, so that the SAD is good for nothing else. */
function submit(
  { session, answers: guard }: Signer,
  call: Call,
  batch: Batch,
  answers: readonly Answer[],
): Promise<Json> {
  const { credential, algorithm, digests, version } = batch;
  const hashes = digests.map((digest) => digest.toString("base64"));
  const authData = answers.map(({ factor, value }) => ({ id: factor.id, value }));
  const fields =
    version === 1
      ? { hash: hashes, ...Object.fromEntries(authData.map(({ id, value }) => [id, value])) }
      : { hashes, hashAlgorithmOID: hashOidOf(algorithm), authData };
  const request = { credentialID: credential.id, numSignatures: digests.length, ...fields };
  return session.call(call, "credentials/authorize", request, {
    repeat: guard.areProven(credential.id, answers) ? "if-refused" : "never",
    secrets: answers.map(({ value }) => value),
    hasFactors: answers.length > 0,
  });
}

function awaitApproval({ session, transport }: Signer, call: Call, first: Json): Promise<string> {
  let handle = required(first, "handle", "credentials/authorize");
  const check = async (): Promise<string | undefined> => {
    const reply = await session.call(call, "credentials/authorizeCheck", { handle }, { secrets: [handle] });
    handle = textOf(reply.handle) ?? handle;
    return textOf(reply.SAD);
  };
  return transport.remote.poll(call, check, POLLING);
}

async function authorizeInBrowser(signer: Signer, call: Call, batch: Batch): Promise<string> {
  const { credential, algorithm, digests, version } = batch;
  const hashes = digests.map((digest) => digest.toString("base64url")).join(",");
  const named: Record<string, string> =
    version === 1 ? { hash: hashes } : { hashes, hashAlgorithmOID: hashOidOf(algorithm) };
  const reply = await browserGrant(signer, call, {
    scope: "credential",
    credentialID: credential.id,
    numSignatures: String(digests.length),
    ...(digests.length <= MAX_DIGESTS_IN_URL && named),
  });
  return signer.session.accept(reply, true).value;
}
