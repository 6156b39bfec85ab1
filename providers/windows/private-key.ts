import type { AlgorithmSpec } from "../../src/core/algorithms.js";

/** An open handle to a private key. The key itself never leaves its provider: nothing here exports. */
export interface PrivateKey {
  /** Legacy providers have no PSS, and OAEP only with SHA-1. */
  readonly cng: boolean;
  /** ECDSA comes back as `r` and `s`. `room` must be enough for the signature. */
  sign(algorithm: AlgorithmSpec, digest: Uint8Array, room: number): Promise<Buffer>;
  decrypt(algorithm: AlgorithmSpec, ciphertext: Uint8Array): Promise<Buffer>;
  setPin(pin: string): Promise<void>;
  free(): Promise<void>;
}
