// pkcs11js needs a compiler, so it may be absent here. `cryptoki.ts` describes the part that is used.
declare module "pkcs11js";
