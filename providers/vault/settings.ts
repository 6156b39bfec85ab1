// Where the server is and how it is reached: from the URI, else from the variables of Vault's own tools.
import { readdir } from "node:fs/promises";
import { join } from "node:path";
import type { NetworkOptions, OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { readBounded } from "../../src/core/files.js";
import { parseServiceUrl } from "../../src/core/loopback.js";
import { decodeText, quote } from "../../src/core/text.js";
import { Http } from "../../src/remote/http.js";

const MAX_PEM_BYTES = 4 * 1024 * 1024;

/** A segment of a mount or a namespace. `node-vault` escapes nothing, so nothing may need it. */
const SEGMENT = /^(?!\.+$)[\w.@+-]+$/;

/** A variable that is set, and the name under which it was found. */
export interface Variable {
  readonly name: string;
  readonly value: string;
}

/** `VAULT_NAME` or `BAO_NAME`. Each scheme prefers its own. An empty one is not set. */
export function variable({ scheme }: OpenContext, suffix: string): Variable | undefined {
  for (const prefix of scheme === "openbao" ? ["BAO_", "VAULT_"] : ["VAULT_", "BAO_"]) {
    const value = process.env[prefix + suffix]?.trim();
    if (value) return { name: prefix + suffix, value };
  }
  return undefined;
}

/** A mount or a namespace without its outer slashes, refused if it could change a request's route. */
export function checkPath(path: string, what: string): string {
  const segments = String(path).split("/").filter(Boolean);
  if (segments.length > 0 && segments.every((segment) => SEGMENT.test(segment))) return segments.join("/");
  throw new KeyhingeError(
    "INVALID_CONFIG",
    `${quote(String(path))} cannot be ${what}. Use letters, digits and . _ - @ +, with / between the parts.`,
  );
}

/** The server's address, with any path that a gateway puts before `/v1`. */
export function addressOf(context: OpenContext): string {
  const { parameters, options, endpoint } = context;
  const source = parameters.address
    ? { name: "The URI's address", value: parameters.address }
    : (variable(context, "AGENT_ADDR") ?? variable(context, "ADDR"));
  if (endpoint) {
    const path = source && URL.canParse(source.value) ? new URL(source.value).pathname : "";
    return endpoint.origin + path.replace(/\/+$/, "");
  }
  if (!source) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      "No server is named. Set VAULT_ADDR or BAO_ADDR, or add ?address=https://HOST:8200 to the URI.",
    );
  }
  const url = parseServiceUrl(source.value, source.name, options.allowInsecureHttp);
  return url.origin + url.pathname.replace(/\/+$/, "");
}

/** The namespace of every request, or undefined for the root. */
export function namespaceOf(context: OpenContext): string | undefined {
  const namespace = context.parameters.namespace ?? variable(context, "NAMESPACE")?.value;
  return namespace === undefined || namespace === "/" ? undefined : checkPath(namespace, "a namespace");
}

/** An HTTP client with the caller's network options, and else Vault's variables for TLS and the proxy. */
export async function httpFor(context: OpenContext): Promise<Http> {
  const skip = variable(context, "SKIP_VERIFY");
  if (skip && !/^(0|f|false)$/i.test(skip.value)) {
    const message = `${skip.name} is ignored, since TLS checks stay on. Name the server's CA in VAULT_CACERT.`;
    context.emit({ type: "warning", message });
  }
  const { options } = context;
  const network: NetworkOptions = {
    ...options,
    ca: options.ca ?? (await privateCa(context)),
    proxy: options.proxy ?? (variable(context, "PROXY_ADDR") ?? variable(context, "HTTP_PROXY"))?.value,
  };
  const [cert, key] = [variable(context, "CLIENT_CERT"), variable(context, "CLIENT_KEY")];
  if (!cert !== !key) {
    const message = "Only one of VAULT_CLIENT_CERT and VAULT_CLIENT_KEY is set. Set both, or neither.";
    throw new KeyhingeError("INVALID_CONFIG", message);
  }
  return new Http(network, {
    cert: cert && (await reading(cert, readPem)),
    key: key && (await reading(key, readPem)),
    servername: variable(context, "TLS_SERVER_NAME")?.value,
  });
}

async function privateCa(context: OpenContext): Promise<string | undefined> {
  const [file, folder] = [variable(context, "CACERT"), variable(context, "CAPATH")];
  if (file) return reading(file, readPem);
  return variable(context, "CACERT_BYTES")?.value ?? (folder && reading(folder, readPemFolder));
}

async function readPem(path: string): Promise<string> {
  return decodeText(await readBounded(path, MAX_PEM_BYTES));
}

async function readPemFolder(folder: string): Promise<string> {
  const texts: string[] = [];
  for (const name of await readdir(folder)) {
    // A mounted Kubernetes secret has folders and links to them beside its files.
    const text = await readPem(join(folder, name)).catch(() => "");
    if (text.includes("BEGIN CERTIFICATE")) texts.push(text);
  }
  if (texts.length === 0) throw new Error("It holds no PEM certificate.");
  return texts.join("\n");
}

async function reading({ name, value }: Variable, read: (path: string) => Promise<string>): Promise<string> {
  // An error would quote the path, which is here a key.
  if (value.includes("-----BEGIN"))
    throw new KeyhingeError("INVALID_CONFIG", `${name} holds PEM text. Set it to the path of a file.`);
  try {
    return await read(value);
  } catch (error) {
    throw new KeyhingeError("INVALID_CONFIG", `${name} cannot be used. ${(error as Error).message}`);
  }
}
