import {
  type ArtifactSigningOptions,
  artifactSigningOptionNames,
} from "../../providers/artifact-signing/options.js";
import { type AwsOptions, awsOptionNames } from "../../providers/aws/options.js";
import { type AzureOptions, azureOptionNames } from "../../providers/azure/options.js";
import { type CscOptions, cscOptionNames } from "../../providers/csc/options.js";
import { type GoogleOptions, googleOptionNames } from "../../providers/google/options.js";
import { type Pkcs11Options, pkcs11OptionNames } from "../../providers/pkcs11/options.js";
import { type VaultOptions, vaultOptionNames } from "../../providers/vault/options.js";
import { type WindowsOptions, windowsOptionNames } from "../../providers/windows/options.js";
import type { BackendDefinition } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { quote, suggest } from "../core/text.js";

/** The options of any built-in backend. Each takes its own and leaves the others', so one program fits every URI. */
export type BackendOptions =
  | AwsOptions
  | AzureOptions
  | GoogleOptions
  | VaultOptions
  | Pkcs11Options
  | WindowsOptions
  | ArtifactSigningOptions
  | CscOptions;

// biome-ignore lint/suspicious/noExplicitAny: each definition has its own options, which it checks itself.
type AnyDefinition = BackendDefinition<any>;
type Loader = () => Promise<{ definition: AnyDefinition }>;

const files: Loader = () => import("../../providers/file/definition.js");
const vault: Loader = () => import("../../providers/vault/definition.js");
const pkcs11: Loader = () => import("../../providers/pkcs11/definition.js");

const BUILT_IN = new Map<string, Loader>([
  ["file", files],
  ["env", files],
  ["memory", files],
  ["awskms", () => import("../../providers/aws/definition.js")],
  ["azurekms", () => import("../../providers/azure/definition.js")],
  ["gcpkms", () => import("../../providers/google/definition.js")],
  ["hashivault", vault],
  ["openbao", vault],
  ["pkcs11", pkcs11],
  ["simplysign", pkcs11],
  ["windows", () => import("../../providers/windows/definition.js")],
  ["artifactsigning", () => import("../../providers/artifact-signing/definition.js")],
  ["csc", () => import("../../providers/csc/definition.js")],
]);

const RESERVED = ["config", "arn", "http", "https"];

const registered = new Map<string, AnyDefinition>();

/**
 * Makes a backend's schemes known to `openKey` and `openProvider`. A scheme that is taken is
 * `ALREADY_EXISTS`. Returns a function that takes the backend out again.
 */
export function registerBackend<Options>(definition: BackendDefinition<Options>): () => void {
  const schemes = [...(definition?.schemes ?? [])];
  if (schemes.length === 0 || typeof definition.open !== "function") {
    throw new KeyhingeError("INVALID_ARGUMENT", "A backend's definition needs schemes and an open function.");
  }
  for (const scheme of schemes) {
    if (!/^[a-z][a-z0-9+.-]+$/.test(scheme)) {
      const message = `${quote(String(scheme))} cannot be a scheme. Use two or more lower-case letters or digits, without the colon.`;
      throw new KeyhingeError("INVALID_ARGUMENT", message);
    }
    if (
      BUILT_IN.has(scheme) ||
      RESERVED.includes(scheme) ||
      (registered.get(scheme) ?? definition) !== definition
    ) {
      throw new KeyhingeError("ALREADY_EXISTS", `The scheme ${quote(scheme)} is taken. Choose another.`);
    }
  }
  for (const scheme of schemes) registered.set(scheme, definition);
  return () => {
    for (const scheme of schemes) if (registered.get(scheme) === definition) registered.delete(scheme);
  };
}

/** The backend for a scheme, loaded on first use. */
export async function findBackend(scheme: string): Promise<AnyDefinition> {
  const definition = registered.get(scheme) ?? (await BUILT_IN.get(scheme)?.())?.definition;
  if (definition) return definition;
  const known = [...BUILT_IN.keys(), "config", ...registered.keys()];
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `No backend has the scheme ${quote(scheme)}. ${suggest(scheme, known)}`,
  );
}

/** The names of every backend's own open options. */
export function backendOptionNames(): string[] {
  return [
    ...awsOptionNames,
    ...azureOptionNames,
    ...googleOptionNames,
    ...vaultOptionNames,
    ...pkcs11OptionNames,
    ...windowsOptionNames,
    ...artifactSigningOptionNames,
    ...cscOptionNames,
    ...[...registered.values()].flatMap((definition) => definition.options ?? []),
  ];
}
