import { basename, dirname, join } from "node:path";
import { fileURLToPath } from "node:url";
import type { Backend } from "../../src/core/backend.js";
import type { BackendDefinition, OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { KEY_TYPES } from "../../src/core/key-types.js";
import { envSource, isVariableName } from "./env-source.js";
import { statOf } from "./folder-reader.js";
import { FolderStore } from "./folder-store.js";
import { KeyCodec } from "./key-codec.js";
import { KeyManager } from "./key-manager.js";
import { keyUse } from "./key-use.js";
import { Keyring } from "./keyring.js";
import { lister } from "./listing.js";
import { MemoryStore } from "./memory-store.js";
import { RECORD_FILE } from "./names.js";
import type { KeySource, KeyStore } from "./store.js";

/** Keys that are used in this process: in files, in environment variables, or in memory. */
export const definition: BackendDefinition = {
  schemes: ["file", "env", "memory"],
  parameters: ["password-env", "password-file", "alias"],
  open(context) {
    const { source, name } = locate(context);
    const { alias } = context.parameters;
    if (alias !== undefined && (name === undefined || context.scheme === "memory"))
      throw invalid("alias chooses among the keys in one file. Name the file, or take alias out.");
    const aliasOf = (key: string): string | undefined => (key === name ? alias : undefined);
    const codec = new KeyCodec(context.password);
    const keyring = new Keyring(source, codec, aliasOf);
    const backend: Backend = {
      uri: source.uri,
      keyUri: (key) => source.keyUri(key) + (aliasOf(key) ? `?alias=${encodeURIComponent(alias ?? "")}` : ""),
      async close() {
        keyring.forget();
        codec.forget();
      },
      ...keyUse(keyring),
      ...("create" in source && lifecycle(source, new KeyManager(source, keyring, codec))),
    };
    return { backend, name };
  },
};

function lifecycle(store: KeyStore, manager: KeyManager): Partial<Backend> {
  return {
    capabilities: {
      keyTypes: KEY_TYPES,
      settings: ["algorithm", "exportable", "tags", "notBefore", "expiresAt"],
      changes: ["enabled", "tags", "notBefore", "expiresAt", "primaryVersion"],
    },
    list: lister(store),
    create: (key, call) => manager.create(key, call),
    import: (key, call) => manager.import(key, call),
    rotate: (name, call) => manager.rotate(name, call),
    update: (key, changes, call) => manager.update(key, changes, call),
    delete: (name, call) => manager.delete(name, call),
    recover: (name, call) => manager.recover(name, call),
    purge: (name, call) => manager.purge(name, call),
    backup: (name, call) => manager.backup(name, call),
    restore: (name, backup, call) => manager.restore(name, backup, call),
  };
}

function locate(context: OpenContext): { source: KeySource | KeyStore; name: string | undefined } {
  if (context.scheme === "file") {
    const path = context.resolvePath(filePath(context.path));
    const name = namesKey(path, context) ? basename(path) : undefined;
    return { source: new FolderStore(name === undefined ? path : dirname(path)), name };
  }
  const name = decoded(context.path.replace(/^\/\//, "")) || undefined;
  if (context.scheme === "memory") return { source: new MemoryStore(), name };
  // Not repeated: it may be the key itself.
  if (name !== undefined && !isVariableName(name))
    throw invalid(
      "env: takes the name of a variable, not its value. Write env:VARIABLE, with no dollar sign.",
    );
  return { source: envSource, name };
}

/** A path can be a key's or a provider's. What is there decides; if nothing is, what the caller asked for. */
function namesKey(path: string, { target, path: written }: OpenContext): boolean {
  if (dirname(path) === path) return false;
  if (target === "key" && !/(^|\/)\.{0,2}$/.test(written)) return true;
  const stats = statOf(path);
  if (!stats) return /\.pem$/i.test(written);
  return !stats.isDirectory() || statOf(join(path, RECORD_FILE)) !== undefined;
}

function filePath(written: string): string {
  const path = decoded(written);
  if (!written.startsWith("//")) return path;
  try {
    return fileURLToPath(`file:${written.replaceAll("#", "%23")}`);
  } catch {
    throw invalid(
      "After file:// comes a host. Write file:keys/NAME for a relative path, or file:///keys/NAME.",
    );
  }
}

function decoded(written: string): string {
  try {
    const text = decodeURIComponent(written);
    if (!text.includes("\0")) return text;
  } catch {
    // Reported below.
  }
  throw invalid(
    "The URI's path has a stray percent sign. Write it as %25, or give a bare path with no scheme.",
  );
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
