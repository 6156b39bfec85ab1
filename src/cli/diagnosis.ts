// What `doctor` does: uses a key as a program would, and puts each failure under the check that explains it.
import { randomBytes } from "node:crypto";
import { statSync } from "node:fs";
import { ALGORITHMS } from "../core/algorithms.js";
import { hasCode, KeyhingeError } from "../core/errors.js";
import type { ErrorCode, Key, KeyInfo, KeyUsage } from "../index.js";
import type { Cli } from "./context.js";
import { certificateFacts, timeOf } from "./describing.js";
import { describeFailure } from "./failures.js";
import { keyFiles } from "./output.js";

const CHECKS = ["uri", "dependency", "credentials", "key", "certificate", "operation"] as const;
type Check = (typeof CHECKS)[number];

/** The outcome of one check. A message that is not "ok" says what to do. */
export interface Finding {
  check: Check;
  status: "ok" | "warning" | "failed" | "skipped";
  message: string;
  code?: string;
}

/** Failures that belong to one check, whichever step met them. */
const CAUSES: Readonly<Partial<Record<ErrorCode, Check>>> = {
  MISSING_DEPENDENCY: "dependency",
  UNAUTHENTICATED: "credentials",
  BAD_PASSWORD: "credentials",
  KEY_DISABLED: "key",
  CERTIFICATE_MISMATCH: "certificate",
};

const DAY = 86_400_000;
const NOTICE = 30 * DAY;

class Findings {
  /** The check under way, which owns the library's warnings and any failure with no plainer cause. */
  current: Check = "uri";
  readonly #found = new Map<Check, Finding>();

  ok(check: Check, message: string): void {
    const warning = this.#found.get(check);
    this.#found.set(
      check,
      warning ? { ...warning, message: `${message}. ${warning.message}` } : { check, status: "ok", message },
    );
  }

  warn(message: string): void {
    const check = this.current;
    const before = this.#found.get(check)?.message.replace(/\.?$/, ". ") ?? "";
    this.#found.set(check, { check, status: "warning", message: before + message });
  }

  fail(error: KeyhingeError): void {
    const check = CAUSES[error.code] ?? this.current;
    this.#found.set(check, {
      check,
      status: "failed",
      message: describeFailure(error).message,
      code: error.code,
    });
  }

  /** The result of a read that an identity with the least permissions may be denied. */
  async unlessDenied<Result>(read: Promise<Result>): Promise<Result | undefined> {
    try {
      return await read;
    } catch (error) {
      if (!hasCode(error, "PERMISSION_DENIED")) throw error;
      this.warn(error.message);
      return undefined;
    }
  }

  list(): Finding[] {
    return CHECKS.map(
      (check) => this.#found.get(check) ?? { check, status: "skipped", message: "not checked" },
    );
  }
}

/** Runs the checks, up to the first that fails: going on could try a wrong PIN again. */
export async function diagnose(cli: Cli, uri: string | undefined): Promise<Finding[]> {
  const findings = new Findings();
  try {
    const key = await cli.key(uri, {
      onEvent: (event) => event.type === "warning" && findings.warn(event.message),
    });
    findings.ok("uri", key.uri);
    findings.ok("dependency", "nothing is missing");
    findings.current = "key";
    const info = await findings.unlessDenied(key.info());
    if (info) checkKey(findings, key, info);
    findings.current = "certificate";
    await findings.unlessDenied(checkCertificate(findings, key));
    findings.current = "operation";
    await tryOperation(findings, key, info);
    findings.ok("credentials", "accepted, or none are needed");
  } catch (error) {
    if (!(error instanceof KeyhingeError)) throw error;
    findings.fail(error);
  }
  return findings.list();
}

function checkKey(
  findings: Findings,
  key: Key,
  { type, version, state, algorithms, expiresAt }: KeyInfo,
): void {
  if (state !== "enabled") {
    const next = {
      disabled: 'Run "keyhinge enable".',
      deleted: 'Run "keyhinge recover".',
      pending: "Try again shortly.",
      destroyed: "Use another version.",
    }[state];
    throw new KeyhingeError(
      state === "disabled" || state === "pending" ? "KEY_DISABLED" : "NOT_FOUND",
      `Version ${version} is ${state}. ${next}`,
    );
  }
  findings.ok("key", `${type}, version ${version}, for ${algorithms.join(", ")}`);
  if (Number(/^rsa-(\d+)$/.exec(type)?.[1]) < 2048)
    findings.warn("RSA keys under 2048 bits are weak. Replace it.");
  // A key that cannot be rotated has its certificate's dates, which are checked next.
  if (
    key.capabilities.operations.includes("rotate") &&
    expiresAt &&
    expiresAt.getTime() < Date.now() + NOTICE
  )
    findings.warn(`It expires at ${timeOf(expiresAt)}. Rotate it.`);
  for (const path of process.platform === "win32" ? [] : keyFiles(key)) {
    const file = statSync(path, { throwIfNoEntry: false });
    if (file?.isFile() && file.mode & 0o006)
      findings.warn("Every user of this machine can read its file. Run chmod 600 on it.");
  }
}

async function checkCertificate(findings: Findings, key: Key): Promise<void> {
  const chain = (await key.certificates()).map(certificateFacts);
  const [leaf] = chain;
  if (!leaf)
    return findings.ok("certificate", "none; only CMS and Authenticode need one (add ?certificate=PATH)");
  findings.ok(
    "certificate",
    `${leaf.subject}, until ${timeOf(leaf.expiresAt)}, in a chain of ${chain.length}`,
  );
  const now = Date.now();
  for (const entry of chain) {
    const [from, until] = [entry.notBefore.getTime(), entry.expiresAt.getTime()];
    if (now < from || now > until) {
      const fault =
        now < from
          ? `is not valid before ${timeOf(entry.notBefore)}. Check the clock`
          : `expired at ${timeOf(entry.expiresAt)}. Renew it`;
      const message = `The certificate of ${entry.subject} ${fault}.`;
      // Chains often carry a cross-certificate that has run out and that no verifier needs.
      if (entry === leaf) throw new KeyhingeError("INVALID_KEY_DATA", message);
      findings.warn(message);
    }
    // A service's certificate may last only days by design.
    else if (until - now < Math.min(NOTICE, (until - from) / 3))
      findings.warn(
        `The certificate of ${entry.subject} expires in ${Math.ceil((until - now) / DAY)} days. Renew it.`,
      );
  }
}

async function tryOperation(findings: Findings, key: Key, info: KeyInfo | undefined): Promise<void> {
  const usage = usageOf(key, info);
  const test = Buffer.from(`keyhinge doctor ${randomBytes(8).toString("hex")}`);
  const startedAt = performance.now();
  const made = await (usage === "sign" ? key.sign(test) : key.encrypt(test));
  const took = Math.ceil(performance.now() - startedAt);
  const check =
    "signature" in made
      ? key.verify(test, made)
      : key.decrypt(made).then((plaintext) => test.equals(plaintext));
  const agrees = await findings.unlessDenied(check);
  if (agrees === false)
    throw new KeyhingeError(
      "INTEGRITY",
      "The key does not accept its own work. Check that its public key or certificate is the right one.",
    );
  const [did, undid] = usage === "sign" ? ["signed", "verified"] : ["encrypted", "decrypted"];
  findings.ok("operation", `${did} with ${made.algorithm} in ${took} ms${agrees ? `, and ${undid}` : ""}`);
}

/** Of a key that may not be read, only the URI's algorithm tells what it is for. */
function usageOf(key: Key, info: KeyInfo | undefined): KeyUsage {
  const named = /[?&]algorithm=([\w-]+)/.exec(key.uri)?.[1] as keyof typeof ALGORITHMS | undefined;
  const algorithms = named ? [named] : (info?.algorithms ?? []);
  return algorithms.length > 0 && algorithms.every((name) => ALGORITHMS[name].usage === "encrypt")
    ? "encrypt"
    : "sign";
}
