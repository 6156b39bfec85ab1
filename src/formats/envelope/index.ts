export { decrypt, decryptStream } from "./decrypt.js";
export { encrypt, encryptStream } from "./encrypt.js";
export type { Recipient } from "./key-stanza.js";
export type { DecryptOptions, EncryptOptions } from "./options.js";
export { type RecipientChanges, type RewrapOptions, rewrap, rewrapStream } from "./rewrap.js";
export type { Source } from "./source.js";
