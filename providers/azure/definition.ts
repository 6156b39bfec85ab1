import type * as Keys from "@azure/keyvault-keys";
import type { BackendDefinition } from "../../src/core/definition.js";
import { Remote } from "../../src/remote/remote.js";
import { parseAddress } from "./address.js";
import { azureBackend } from "./backend.js";
import { type AzureOptions, azureOptionNames } from "./options.js";
import { borrowedTransport, ownTransport } from "./transport.js";
import { Vault } from "./vault.js";

/** Azure Key Vault and Managed HSM. */
export const definition: BackendDefinition<AzureOptions, Keys.KeyClient> = {
  schemes: ["azurekms"],
  parameters: ["endpoint", "credential", "access-token-env"],
  options: azureOptionNames,
  async open(context) {
    const { address, name, version } = parseAddress(context);
    const sdk = await context.load<typeof Keys>("@azure/keyvault-keys");
    const remote = new Remote(context);
    const transport =
      context.options.client === undefined
        ? await ownTransport(context, remote, address)
        : borrowedTransport(context, address);
    const vault = new Vault(sdk, remote, transport, address);
    return { backend: azureBackend(vault, context), name, version };
  },
};
