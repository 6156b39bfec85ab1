import { describe } from "vitest";
import { remoteContract } from "../../support/remote-contract.js";
import { openBaoMissing, startOpenBao } from "../support/openbao.js";
import { relayToVault } from "./support.js";

describe.skipIf(openBaoMissing())("through a relay that counts and spoils requests", () => {
  remoteContract("OpenBao", {
    async start() {
      const server = await startOpenBao();
      const relay = await relayToVault(server.address);
      const close = () => Promise.all([relay.close(), server.close()]);
      return { uri: `openbao://?address=${relay.url}`, options: server.options, faults: relay.faults, close };
    },
    secrets: ({ options }) => [options.token],
  });
});
