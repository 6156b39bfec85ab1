// The agent on a named pipe, in Node for Windows under wine.
// Wine lets a second server take a pipe's name, so the refusal of one that is in use goes untested.
import { createPublicKey, verify } from "node:crypto";
import { buildSync } from "esbuild";
import { describe, expect, it, onTestFinished } from "vitest";
import { root } from "../../support/files.js";
import { startWine, wineMissing } from "../support/wine.js";

const SCRIPT = `
  import { once } from "node:events";
  import { connect } from "node:net";
  import { startSshAgent } from "./src/formats/ssh/index.js";
  import { openKey } from "./src/index.js";
  import { toSshBlob } from "./src/keydata/ssh-public-key.js";
  import { sshString, sshUint32 } from "./src/keydata/ssh-wire.js";

  const key = await openKey("memory:key");
  await key.create({ type: "ed25519" });
  const publicKey = await key.publicKey();
  const agent = await startSshAgent(key);
  const client = connect(agent.socket);
  client.write(sshString(Buffer.concat([Buffer.of(13), sshString(toSshBlob(publicKey)), sshString("data"), sshUint32(0)])));
  const [reply] = await once(client, "data");
  const refusal = await startSshAgent(key, { socket: "agent.sock" }).catch(({ code }) => code);
  client.destroy();
  await agent.close();
  console.log(JSON.stringify({ socket: agent.socket, reply: reply.toString("hex"), refusal, jwk: publicKey.export({ format: "jwk" }) }));
`;

describe.skipIf(wineMissing())("on Windows", () => {
  it("the agent signs over a named pipe, and refuses a file's path", async () => {
    const wine = startWine();
    onTestFinished(wine.close);
    const output = {
      outdir: wine.folder,
      entryNames: "agent",
      outExtension: { ".js": ".mjs" },
      splitting: true,
    };
    buildSync({
      stdin: { contents: SCRIPT, resolveDir: root },
      ...output,
      bundle: true,
      format: "esm",
      platform: "node",
      packages: "external",
    });
    const { socket, reply, refusal, jwk } = JSON.parse(await wine.node("agent.mjs"));
    expect(socket).toMatch(/^\\\\\.\\pipe\\keyhinge-/);
    expect(
      verify(
        null,
        Buffer.from("data"),
        createPublicKey({ key: jwk, format: "jwk" }),
        Buffer.from(reply, "hex").subarray(-64),
      ),
    ).toBe(true);
    expect(refusal).toBe("INVALID_ARGUMENT");
  });
});
