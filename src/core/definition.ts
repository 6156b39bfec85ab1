import type { X509Certificate } from "node:crypto";
import type { Key } from "./api.js";
import type { Backend } from "./backend.js";
import type { KeyhingeEvent } from "./events.js";
import type { Bytes } from "./types.js";

/** How failed requests are repeated, within the call's deadline. */
export interface RetryOptions {
  /** Tries of one request, the first included. Default 10. */
  attempts?: number;
  /** The longest first wait in milliseconds; it doubles each time. Default 50. */
  initialDelay?: number;
  /** The longest wait in milliseconds, unless the service asks for more. Default 2000. */
  maxDelay?: number;
}

/** When an endpoint is given a rest. */
export interface BreakerOptions {
  /** The share of failed requests in the window that opens the breaker. Default 0.8. */
  threshold?: number;
  /** The fewest requests in the window to judge by. Default 30. */
  minimumRequests?: number;
  /** The rolling window in milliseconds. Default 30000. */
  window?: number;
  /** How long it stays open before a trial call, in milliseconds. Default 5000. */
  cooldown?: number;
}

/** How requests reach a service. The same settings apply to its token requests. */
export interface NetworkOptions {
  /** A proxy URL, or `false` for none. By default `HTTPS_PROXY` and `HTTP_PROXY`, less `NO_PROXY`. */
  proxy?: string | false;
  /** PEM certificates to trust besides Node's own; by default those in the file named by `KEYHINGE_CA_FILE`. */
  ca?: Bytes;
  /** Allows plain HTTP to a host that is not loopback. */
  allowInsecureHttp?: boolean;
  /** Origins besides the service's own to which a redirect may carry credentials. */
  redirectOrigins?: readonly string[];
}

/** The options that every backend takes when it is opened. */
export interface CommonOptions extends NetworkOptions {
  /**
   * The password of a key file, or a token's PIN. A function is called at most once, and only when one
   * is needed; `purpose` is `"protect"` when it will encrypt a new key.
   */
  password?: Bytes | ((purpose: "unlock" | "protect") => Bytes | undefined | Promise<Bytes | undefined>);
  /** The key's certificate or chain: a path, the content of such a file, or parsed certificates. */
  certificate?: Bytes | X509Certificate | readonly X509Certificate[];
  /** The default deadline of a call in milliseconds: 30000, or none for files. */
  timeout?: number;
  /** How long public keys and key states are cached, in milliseconds. Default 300000. */
  cacheTtl?: number;
  /** `false` tries each request once. */
  retry?: RetryOptions | false;
  /** `false` turns the circuit breaker off. */
  breaker?: BreakerOptions | false;
  /** The most requests in flight to one endpoint. Default 32. */
  concurrency?: number;
  onEvent?: (event: KeyhingeEvent) => void;
}

/** What a backend is opened from. */
export interface OpenContext<Options = object> {
  /** In lower case, without the colon. A bare path, ARN or Key Vault URL has been given its scheme. */
  readonly scheme: string;
  /** All between the colon and the `?`, still percent-encoded, with any leading slashes. */
  readonly path: string;
  /** The decoded query. It holds only parameters that the backend declares. */
  readonly parameters: Readonly<Record<string, string | undefined>>;
  /** Whether the caller wants a key or a provider, for URIs that could be either. */
  readonly target: "key" | "provider";
  /** The caller's options. `allowInsecureHttp` also reflects the URI's `insecure-http=true`. */
  readonly options: CommonOptions & Options;
  /** The `endpoint` parameter, already checked. */
  readonly endpoint: URL | undefined;
  /** Makes a path absolute: against the folder of `keyhinge.json` if the URI came from there. */
  resolvePath(path: string): string;
  /** The password from `password-env`, `password-file` or the options, if there is one. */
  password(purpose?: "unlock" | "protect"): Promise<string | undefined>;
  /** Imports an optional dependency, or throws `MISSING_DEPENDENCY` with the install command. */
  load<Module>(packageName: string): Promise<Module>;
  /** Opens another key, such as one to log in with, with the same proxy and CA. The backend closes it. */
  openKey(uri: string): Promise<Key>;
  emit(event: KeyhingeEvent): void;
}

/** An opened backend, and the key that the URI named, if any. */
export interface OpenedBackend<Client = unknown> {
  backend: Backend<Client>;
  name?: string | undefined;
  /** A version written in the URI's path. */
  version?: string | undefined;
}

/** Ties URI schemes to a {@link Backend}. */
export interface BackendDefinition<Options = object, Client = unknown> {
  readonly schemes: readonly string[];
  /**
   * The query parameters that it takes, besides `certificate`, `algorithm` and `version`. Listing
   * `endpoint`, `password-env` or `password-file` has the core handle them.
   */
  readonly parameters?: readonly string[];
  /** The names of its own open options, so that a mistyped one can be refused. */
  readonly options?: readonly string[];
  /** Parses the URI and loads dependencies. It makes no request: that waits for a call and its deadline. */
  open(context: OpenContext<Options>): OpenedBackend<Client> | Promise<OpenedBackend<Client>>;
}
