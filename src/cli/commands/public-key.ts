import type { KeyObject } from "node:crypto";
import { defineCommand } from "../command.js";
import { OUTPUT, VERSION } from "../flags.js";

const WRITERS = {
  pem: (publicKey) => publicKey.export({ type: "spki", format: "pem" }).toString(),
  jwk: (publicKey) => `${JSON.stringify(publicKey.export({ format: "jwk" }), null, 2)}\n`,
  ssh: async (publicKey) =>
    `${(await import("../../keydata/ssh-public-key.js")).toSshLine(publicKey).trimEnd()}\n`,
} satisfies Record<string, (publicKey: KeyObject) => string | Promise<string>>;

/** `keyhinge public-key`. */
export const publicKey = defineCommand({
  summary: "Print a key's public key",
  operands: "KEY",
  flags: {
    format: { value: "FORMAT", choices: ["pem", "jwk", "ssh"], help: "How it is written (default pem)" },
    version: VERSION,
    output: OUTPUT,
  },
  examples: [
    "keyhinge public-key awskms:///alias/release -o release.pub.pem",
    "keyhinge public-key file:keys/deploy --format ssh >> authorized_keys",
  ],
  async run(cli, [uri], { format = "pem", version, output }) {
    const key = await cli.key(uri);
    await cli.output(output, await WRITERS[format](await key.publicKey({ version })), {
      key: key.uri,
      format,
    });
  },
});
