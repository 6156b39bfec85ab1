declare module "bcrypt-pbkdf" {
  const library: {
    /** One round: mixes the SHA-512 of a password and of a salt into 32 bytes. */
    hash(password: Uint8Array, salt: Uint8Array, output: Uint8Array): void;
  };
  export default library;
}

declare module "node-forge/lib/forge.js" {
  const forge: Pick<typeof import("node-forge"), "rc2" | "util">;
  export default forge;
}

declare module "node-forge/lib/rc2.js";
