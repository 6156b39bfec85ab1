import * as v from "valibot";
import { KeyhingeError } from "../core/errors.js";
import { readBounded } from "../core/files.js";
import { decodeText, quote, suggest } from "../core/text.js";

const MAX_CONFIG_BYTES = 1024 * 1024;
const FORMAT_VERSION = 1;

const object = v.custom<Record<string, unknown>>(
  (value) => typeof value === "object" && value !== null && !Array.isArray(value),
  "must be an object",
);
/** A Map, because a record would treat names such as `constructor` specially. */
const mapOf = <Schema extends v.GenericSchema>(schema: Schema) =>
  v.pipe(
    object,
    v.transform((record) => new Map(Object.entries(record))),
    v.map(v.string(), schema),
  );
const exactly = <Entries extends v.ObjectEntries>(entries: Entries) =>
  v.pipe(
    object,
    v.strictObject(
      entries,
      (issue) => `is not a setting. ${suggest(String(issue.input), Object.keys(entries)).slice(0, -1)}`,
    ),
  );

const keys = v.optional(mapOf(v.pipe(v.string("must be a URI in a string"), v.nonEmpty("is empty"))), {});
const schema = exactly({
  $schema: v.optional(v.unknown()),
  version: v.optional(
    v.literal(FORMAT_VERSION, `must be ${FORMAT_VERSION}; a later format needs a later keyhinge`),
  ),
  keys,
  profiles: v.optional(mapOf(exactly({ keys })), {}),
});

/** The content of `keyhinge.json`. */
export interface ConfigFile {
  keys: Map<string, string>;
  profiles: Map<string, { keys: Map<string, string> }>;
}

/** Reads and checks a configuration file. Errors name the place, never a value. */
export async function readConfigFile(path: string): Promise<ConfigFile> {
  const text = decodeText(await readBounded(path, MAX_CONFIG_BYTES));
  let json: unknown;
  try {
    json = JSON.parse(text);
  } catch (error) {
    throw new KeyhingeError("INVALID_CONFIG", `${quote(path)} ${jsonFault(text, error as Error)}`);
  }
  const result = v.safeParse(schema, json, { abortEarly: true });
  if (result.success) return result.output;
  const [issue] = result.issues;
  const place = issue.path ? quote(issue.path.map((step) => String(step.key)).join(".")) : "the content";
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `In ${quote(path)}, ${place} ${issue.message}${issue.message.includes("Did you") ? "?" : "."}`,
  );
}

function jsonFault(text: string, { message }: Error): string {
  if (text.trim() === "") return 'is empty. Write { "keys": { "NAME": "URI" } } in it.';
  // For a stray character V8 gives no position, but such a line is nearly always a comment or a fence.
  const position = Number(/position (\d+)/.exec(message)?.[1] ?? text.search(/^[ \t]*[/#`]/m));
  const place = position < 0 ? "" : ` at line ${text.slice(0, position).split(/\r\n|\r|\n/).length}`;
  return `is not valid JSON${place}. Look for a comment, a trailing comma or a single backslash.`;
}
