import { isBytes } from "../core/bytes.js";
import type { CommonOptions } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { checkOptionNames } from "../core/options.js";
import { type BackendOptions, backendOptionNames } from "./registry.js";

/** The options of `openKey` and `openProvider`: the common ones, and any backend's own. */
export type OpenOptions = CommonOptions & BackendOptions;

type Rule = readonly [expected: string, test: (value: unknown) => boolean];

const isText = (value: unknown): boolean => typeof value === "string" || isBytes(value);
const positive: Rule = ["a positive number", (value) => typeof value === "number" && value > 0];
const notNegative: Rule = ["a number, 0 or more", (value) => typeof value === "number" && value >= 0];
const count: Rule = [
  "a whole number, 1 or more",
  (value) => Number.isSafeInteger(value) && Number(value) > 0,
];
const falseOrObject: Rule = [
  "false or an object",
  (value) => value === false || (typeof value === "object" && !!value),
];

const COMMON: Record<keyof CommonOptions, Rule> = {
  password: ["a string, bytes or a function", (value) => isText(value) || typeof value === "function"],
  certificate: [
    "a path, a file's content or certificates",
    (value) => !!value && (isText(value) || typeof value === "object"),
  ],
  timeout: positive,
  cacheTtl: notNegative,
  retry: falseOrObject,
  breaker: falseOrObject,
  concurrency: count,
  onEvent: ["a function", (value) => typeof value === "function"],
  proxy: ["a URL or false", (value) => value === false || typeof value === "string"],
  ca: ["PEM text or bytes", isText],
  allowInsecureHttp: ["true or false", (value) => typeof value === "boolean"],
  redirectOrigins: [
    "a list of URLs",
    (value) => Array.isArray(value) && value.every((entry) => URL.canParse(entry)),
  ],
};
const RETRY = { attempts: count, initialDelay: notNegative, maxDelay: notNegative };
const BREAKER: Record<string, Rule> = {
  threshold: ["a number between 0 and 1", (value) => typeof value === "number" && value > 0 && value < 1],
  minimumRequests: count,
  window: positive,
  cooldown: positive,
};

/** Refuses a mistyped option, or a common one of the wrong type. Backends check their own. */
export function checkOpenOptions(options: CommonOptions): void {
  check(options, COMMON, "", backendOptionNames());
  if (options.retry) check(options.retry, RETRY, "retry.");
  if (options.breaker) check(options.breaker, BREAKER, "breaker.");
}

function check(options: object, rules: Record<string, Rule>, prefix: string, others: string[] = []): void {
  checkOptionNames(options, [...new Set([...Object.keys(rules), ...others])]);
  for (const [name, [expected, test]] of Object.entries(rules)) {
    const value = (options as Record<string, unknown>)[name];
    if (value !== undefined && !test(value)) {
      throw new KeyhingeError("INVALID_ARGUMENT", `The option ${prefix}${name} must be ${expected}.`);
    }
  }
}
