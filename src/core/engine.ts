import type { JsonWebKey, KeyObject, X509Certificate } from "node:crypto";
import type { Algorithm } from "./algorithms.js";
import type { Backend, BackendTraits } from "./backend.js";
import { wrongType } from "./bytes.js";
import { capabilitiesOf } from "./capabilities.js";
import { hasUnrefusedChange, notToBeRepeated } from "./changes-sent.js";
import { DEFAULT_TIMEOUT, Deadline } from "./deadline.js";
import { KeyhingeError, reworded } from "./errors.js";
import { type KeyhingeEvent, operationsHaveSubscribers, publish } from "./events.js";
import { KeyCache } from "./key-cache.js";
import { checkOptionNames } from "./options.js";
import { printable, quote } from "./text.js";
import type { CallOptions, Capabilities, Operation } from "./types.js";

/** How long what is read of a key is kept unless the caller says otherwise, in milliseconds. */
export const DEFAULT_CACHE_TTL = 5 * 60_000;

/** What a URI and the open options say about a key. */
export interface KeyDefaults {
  readonly algorithm?: Algorithm | undefined;
  readonly version?: string | undefined;
  readonly certificates?: readonly X509Certificate[] | undefined;
}

/** What a provider is built from, besides its backend. */
export interface ProviderSettings {
  readonly timeout?: number | undefined;
  readonly cacheTtl?: number | undefined;
  readonly onEvent?: ((event: KeyhingeEvent) => void) | undefined;
  /** The key that `defaults` are for; every key if the URI named none. */
  readonly name?: string | undefined;
  readonly defaults: KeyDefaults;
  /** For a backend over replicas: the versions of all, since the one that lists them may be a rotation behind. */
  readonly replicas?: { publicVersions(): Iterable<string> };
  /** Decodes the material for a backend that has `import`. Passed in, because the core knows no file format. */
  decodeKey?(
    material: Uint8Array | string | JsonWebKey,
    options: { password: () => Promise<string | undefined>; alias: string | undefined },
  ): Promise<{ key: KeyObject; type: string | undefined; certificates: X509Certificate[] }>;
}

/** One call of a provider's method. */
export interface Job<Options> {
  readonly engine: Engine;
  readonly name: string;
  readonly options: Options;
  readonly defaults: KeyDefaults;
  readonly call: Deadline;
  /** The version that was used, for the event. */
  version: string | undefined;
}

/** What the engine must know of a method. */
export interface Method {
  /** The name in events and messages. */
  readonly name: string;
  readonly options: readonly string[];
  /** The capability that it needs. */
  readonly needs?: Operation;
  /** It concerns the provider, not a key. */
  readonly keyless?: true;
  /** It makes a key or a version, so a caller must not repeat it blindly. */
  readonly makesKey?: true;
}

const NO_DEFAULTS: KeyDefaults = {};
const NO_OPTIONS = Object.freeze({});

/** What every operation shares: the closed check, the deadline, the wording of errors and the event. */
export class Engine {
  readonly backend: Backend;
  readonly traits: BackendTraits;
  readonly capabilities: Capabilities;
  readonly cache: KeyCache;
  readonly settings: ProviderSettings;
  /** The default deadline. */
  readonly timeout: number;
  readonly #warned = new Set<string>();
  #lastGoodName: string | undefined;
  #inFlight = 0;
  #drained: (() => void) | undefined;
  #closing: Promise<void> | undefined;

  constructor(backend: Backend, settings: ProviderSettings) {
    this.backend = backend;
    this.traits = backend.traits ?? {};
    this.capabilities = capabilitiesOf(backend);
    this.cache = new KeyCache(backend, settings.cacheTtl ?? DEFAULT_CACHE_TTL);
    this.settings = settings;
    this.timeout = settings.timeout ?? (this.traits.local ? Infinity : DEFAULT_TIMEOUT);
  }

  /** Runs one operation on a key. */
  async run<Options extends CallOptions, Result>(
    method: Method,
    name: string,
    given: Options | undefined,
    work: (job: Job<Options>) => Promise<Result>,
  ): Promise<Result> {
    const observed = this.settings.onEvent !== undefined || operationsHaveSubscribers();
    const startedAt = observed ? performance.now() : 0;
    let job: Job<Options> | undefined;
    let failure: KeyhingeError | undefined;
    this.#inFlight++;
    try {
      const options = given ?? (NO_OPTIONS as Options);
      this.#admit(method, name, options);
      const call = new Deadline(options.timeout ?? this.timeout, options.signal);
      const started = {
        engine: this,
        name,
        options,
        defaults: this.defaultsOf(name),
        call,
        version: undefined,
      };
      job = started;
      return await call.run(() => work(started));
    } catch (error) {
      const unsure =
        method.makesKey &&
        job &&
        hasUnrefusedChange(job.call) &&
        error instanceof KeyhingeError &&
        error.retryable;
      failure = this.#explain(unsure ? notToBeRepeated(error) : error, method, name);
      throw failure;
    } finally {
      if (observed) {
        const key = this.#subject(method, name);
        const outcome = failure?.code ?? "ok";
        const duration = performance.now() - startedAt;
        const attempts = job?.call.attempts ?? 0;
        this.#emit({
          type: "operation",
          key,
          version: job?.version,
          operation: method.name,
          outcome,
          attempts,
          duration,
        });
      }
      if (--this.#inFlight === 0) this.#drained?.();
    }
  }

  /** What the URI said about this key. */
  defaultsOf(name: string): KeyDefaults {
    return (this.settings.name ?? name) === name ? this.settings.defaults : NO_DEFAULTS;
  }

  /** The URI of a key. Throws for a name that the backend cannot have. */
  keyUri(name: string): string {
    if (typeof name !== "string") throw wrongType("The key's name", "a string", name);
    if (name === "") throw new KeyhingeError("INVALID_ARGUMENT", "The key's name is empty. Name a key.");
    return this.backend.keyUri(name);
  }

  /** Emits a warning, once. */
  warn(message: string): void {
    if (this.#warned.has(message)) return;
    if (this.#warned.size >= 100) this.#warned.clear();
    this.#warned.add(message);
    this.#emit({ type: "warning", message });
  }

  /** Refuses new calls, waits for those in flight, and closes the backend. */
  close(): Promise<void> {
    this.#closing ??= new Promise<void>((resolve) => {
      this.#drained = resolve;
      if (this.#inFlight === 0) resolve();
    }).then(() => {
      this.cache.forget();
      return this.backend.close?.();
    });
    return this.#closing;
  }

  #admit(method: Method, name: string, options: CallOptions): void {
    if (this.#closing) throw new KeyhingeError("CLOSED", "The provider is closed. Open it again.");
    const { operations } = this.capabilities;
    if (method.needs && !operations.includes(method.needs)) {
      throw new KeyhingeError(
        "UNSUPPORTED",
        `This backend has no ${method.needs}; it has ${operations.join(", ")}. Use another backend, or the vendor's own tools.`,
      );
    }
    if (options !== NO_OPTIONS) checkOptionNames(options, method.options);
    if (method.keyless || (name === this.#lastGoodName && name !== undefined)) return;
    this.keyUri(name);
    this.#lastGoodName = name;
  }

  #explain(error: unknown, method: Method, name: string): KeyhingeError {
    const prefix = `${method.name} failed for ${printable(this.#subject(method, name))}:`;
    if (!(error instanceof KeyhingeError)) {
      const message = `${prefix} The backend failed in an unexpected way. See this error's cause.`;
      return new KeyhingeError("UNAVAILABLE", message, { cause: error, retryable: false });
    }
    if (error.code === "PERMISSION_DENIED") this.cache.forgetDenials(name);
    return reworded(error, `${prefix} ${error.message}`);
  }

  #subject(method: Method, name: string): string {
    if (method.keyless) return this.backend.uri;
    try {
      return this.keyUri(name);
    } catch {
      return typeof name === "string" ? `${quote(name)} in ${this.backend.uri}` : this.backend.uri;
    }
  }

  #emit(event: KeyhingeEvent): void {
    publish(event, this.settings.onEvent);
  }
}
