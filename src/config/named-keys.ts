import { dirname, resolve } from "node:path";
import { hasCode, KeyhingeError } from "../core/errors.js";
import { quote, suggest } from "../core/text.js";
import type { ConfigFile } from "./config-file.js";
import { anchorParameter } from "./paths.js";
import { type ParsedUri, parseUri } from "./uri.js";

/** A URI, and the folder that its paths are relative to. */
export interface Located extends ParsedUri {
  folder: string;
}

/** Parses a URI and follows `config:NAME` to what it stands for. */
export async function locate(text: unknown, folder = process.cwd()): Promise<Located> {
  let located: Located = { ...parseUri(text), folder };
  const followed: string[] = [];
  while (located.scheme === "config") {
    const name = located.path.replace(/^\/\//, "");
    if (name === "") throw invalid("config: names no key. Write config:NAME.");
    if (followed.includes(name))
      throw invalid(`The configured key ${quote(name)} refers back to itself. Give it a backend's URI.`);
    followed.push(name);
    const found = await lookUp(name);
    const target = parseUri(found.uri);
    // Parameters written beside the name win, and their paths stay relative to where they were written.
    for (const [parameter, value] of Object.entries(located.parameters))
      target.parameters[parameter] = anchorParameter(located.folder, parameter, value);
    located = { ...target, folder: found.folder };
  }
  return located;
}

async function lookUp(name: string): Promise<{ uri: string; folder: string }> {
  const variable = `KEYHINGE_KEY_${name.toUpperCase().replace(/[^A-Z0-9]/g, "_")}`;
  const fromEnvironment = process.env[variable];
  if (fromEnvironment) return { uri: fromEnvironment, folder: process.cwd() };

  const path = resolve(process.env.KEYHINGE_CONFIG || "keyhinge.json");
  const { readConfigFile } = await import("./config-file.js");
  const config = await readConfigFile(path).catch((error: unknown) => {
    if (!hasCode(error, "NOT_FOUND", "INVALID_ARGUMENT")) throw error;
    throw invalid(
      `The key ${quote(name)} is not configured: there is no file ${quote(path)}. Create it, name another in KEYHINGE_CONFIG, or set ${variable}.`,
    );
  });
  const keys = keysOfProfile(config, path);
  const uri = keys.get(name);
  if (uri) return { uri, folder: dirname(path) };
  throw invalid(
    `${quote(path)} has no key ${quote(name)}, and ${variable} is not set. ${suggest(name, [...keys.keys()])}`,
  );
}

function keysOfProfile(config: ConfigFile, path: string): Map<string, string> {
  const name = process.env.KEYHINGE_PROFILE;
  if (!name) return config.keys;
  const profile = config.profiles.get(name);
  if (profile) return new Map([...config.keys, ...profile.keys]);
  throw invalid(
    `${quote(path)} has no profile ${quote(name)}, which KEYHINGE_PROFILE names. ${suggest(name, [...config.profiles.keys()])}`,
  );
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
