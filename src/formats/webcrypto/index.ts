export { toWebCrypto, type WebCryptoKey, type WebCryptoOptions } from "./keys.js";
