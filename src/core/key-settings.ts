// Checks of what `create`, `import` and `update` are given.
import { ALGORITHMS, algorithmsFor, type KeyUsage, parseAlgorithm } from "./algorithms.js";
import type { BackendChanges } from "./backend.js";
import { isStringRecord } from "./bytes.js";
import { KeyhingeError } from "./errors.js";
import { checkOptionNames, parseVersion } from "./options.js";
import type { Capabilities, KeyChanges, KeySettings } from "./types.js";

const OPERATIONS = ["sign", "verify", "encrypt", "decrypt", "wrap", "unwrap"];

type Rule = readonly [expected: string, test: (value: unknown) => boolean];

const flag: Rule = ["true or false", (value) => typeof value === "boolean"];
const date: Rule = ["a valid Date", (value) => value instanceof Date && !Number.isNaN(value.getTime())];
const RULES: Readonly<Record<string, Rule>> = {
  hsm: flag,
  exportable: flag,
  enabled: flag,
  notBefore: date,
  expiresAt: date,
  tags: ["a record of strings", isStringRecord],
  rotationPeriod: [
    "a positive whole number of seconds",
    (value) => Number.isSafeInteger(value) && Number(value) > 0,
  ],
  operations: [
    `a list from ${OPERATIONS.join(", ")}`,
    (value) => Array.isArray(value) && value.every((entry) => OPERATIONS.includes(entry)),
  ],
};

const REMOVABLE = ["notBefore", "expiresAt", "rotationPeriod"];
const CHANGES = ["enabled", "tags", "primaryVersion", "algorithm", "operations", ...REMOVABLE];

/** The names in `KeySettings`. */
export const SETTINGS: readonly string[] = [
  "usage",
  "algorithm",
  "hsm",
  "exportable",
  "operations",
  "tags",
  ...REMOVABLE,
];

function checkValue(name: string, value: unknown): void {
  const rule = RULES[name];
  if (rule && !rule[1](value)) throw new KeyhingeError("INVALID_ARGUMENT", `${name} must be ${rule[0]}.`);
}

function checkDeclared(name: string, declared: readonly string[]): void {
  if (declared.includes(name)) return;
  const others = declared.length > 0 ? `; it has ${declared.join(", ")}` : "";
  throw new KeyhingeError(
    "UNSUPPORTED",
    `This backend cannot set ${name} here${others}. Leave it out, or use another backend.`,
  );
}

function checkDateOrder({ notBefore, expiresAt }: Pick<KeyChanges, "notBefore" | "expiresAt">): void {
  if (notBefore && expiresAt && notBefore >= expiresAt) {
    throw new KeyhingeError("INVALID_ARGUMENT", "notBefore must be earlier than expiresAt.");
  }
}

/** The settings of a new key of this type, with its usage decided. */
export function checkSettings(
  given: KeySettings,
  type: string,
  capabilities: Capabilities,
): KeySettings & { usage: KeyUsage } {
  const settings: Record<string, unknown> = {};
  for (const name of SETTINGS) {
    const value = given[name as keyof KeySettings];
    if (value === undefined || name === "usage" || name === "algorithm") continue;
    checkValue(name, value);
    // Asking for less than a backend gives anyway drops nothing.
    const asksNothing = (name === "hsm" && !value) || (name === "tags" && Object.keys(value).length === 0);
    if (asksNothing && !capabilities.settings.includes(name)) continue;
    checkDeclared(name, capabilities.settings);
    settings[name] = value;
  }
  checkDateOrder(given);

  if (given.usage !== undefined && given.usage !== "sign" && given.usage !== "encrypt") {
    throw new KeyhingeError("INVALID_ARGUMENT", 'usage must be "sign" or "encrypt".');
  }
  const algorithm = given.algorithm === undefined ? undefined : parseAlgorithm(given.algorithm);
  const usage = given.usage ?? ALGORITHMS[algorithm ?? algorithmsFor(type)[0] ?? "RS256"].usage;
  const possible = algorithmsFor(type, usage);
  if (possible.length === 0) {
    throw new KeyhingeError(
      "UNSUPPORTED",
      `A key of type ${type} cannot ${usage}. Leave usage out, or choose another type.`,
    );
  }
  if (algorithm && !possible.includes(algorithm)) {
    const message = `A key of type ${type} cannot ${usage} with ${algorithm}. Use one of: ${possible.join(", ")}.`;
    throw new KeyhingeError("UNSUPPORTED", message);
  }
  if (algorithm && (possible.length > 1 || capabilities.settings.includes("algorithm"))) {
    checkDeclared("algorithm", capabilities.settings);
    settings.algorithm = algorithm;
  }
  return { ...settings, usage };
}

/** The changes of an `update`, without the version that narrows them. */
export function checkChanges(given: KeyChanges, capabilities: Capabilities): BackendChanges {
  checkOptionNames(given, [...CHANGES, "version"]);
  const changes: Record<string, unknown> = {};
  for (const name of CHANGES) {
    const value = given[name as keyof KeyChanges];
    if (value === undefined) continue;
    if (value !== null || !REMOVABLE.includes(name)) checkValue(name, value);
    checkDeclared(name, capabilities.changes);
    changes[name] =
      name === "primaryVersion" ? parseVersion(value) : name === "algorithm" ? parseAlgorithm(value) : value;
  }
  if (Object.keys(changes).length === 0) {
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `There is nothing to change. Pass one of: ${capabilities.changes.join(", ")}.`,
    );
  }
  checkDateOrder(given);
  return changes;
}
