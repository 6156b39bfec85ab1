// All that a third party needs to write and register a backend.
export { registerBackend } from "./config/registry.js";
export { algorithmsFor } from "./core/algorithms.js";
export type * from "./core/backend.js";
export type { BackendDefinition, OpenContext, OpenedBackend } from "./core/definition.js";
export { KeyhingeError } from "./core/errors.js";
export { keyTypeOf } from "./core/key-types.js";
export { signLocally } from "./core/local-crypto.js";
export { statusError } from "./remote/failures.js";
export { Http, type HttpReply, type HttpRequest, type TlsIdentity } from "./remote/http.js";
export { Remote, type RequestPolicy } from "./remote/remote.js";
export { type Token, TokenSource } from "./remote/token-source.js";
