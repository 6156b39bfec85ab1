// The conformance cases that a server is known to fail. One that starts to pass fails the run. Each case that
// one of the AWS emulators fails is passed by the other.
import type { Departures } from "../support/conformance.js";

const because = (reason: string, ...cases: string[]) =>
  Object.fromEntries(cases.map((name) => [name, reason]));

export const DEPARTURES = {
  OpenBao: {},
  LocalStack: {
    ...because(
      "it has no Ed25519 keys",
      "ed25519 Ed25519: signs and verifies",
      "ed25519: another key's signature is false",
      "ed25519: a tampered or malformed signature is false",
      "ed25519: signs an empty message",
      "ed25519: signs long messages and streams",
      "ed25519: refuses a digest that does not fit",
      "ed25519: signs a batch in order",
      "ed25519: is described truly",
      "ed25519: refuses another type's algorithm",
      "ed25519: an imported key agrees with node:crypto",
      "ed25519: rotation strands nothing",
    ),
    ...because("it decrypts with SHA-256 whatever is asked", "rsa-2048 RSA-OAEP: encrypts and wraps"),
    ...because(
      "it answers an RSA ciphertext that the key does not open with 500",
      "rsa-2048 encrypt: a tampered ciphertext fails",
      "rsa-2048 encrypt: another key's ciphertext fails",
      "rsa-2048 encrypt: rotation strands nothing",
    ),
    ...because(
      "it answers an algorithm of another key type with 500",
      "ec-p256: refuses another type's algorithm",
    ),
  },
  MiniStack: {
    ...because(
      "its symmetric cipher is not authenticated",
      "aes-256: a tampered ciphertext fails",
      "aes-256: another key's ciphertext fails",
    ),
    ...because(
      "it cuts a listing short and gives no NextMarker",
      "list: gives each key once, however it is paged",
    ),
    ...because("it has no RotateKeyOnDemand", "aes-256: rotation strands nothing"),
  },
} satisfies Record<string, Departures>;
