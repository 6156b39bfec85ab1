import type nodeVault from "node-vault";
import type { Backend } from "../../src/core/backend.js";
import { withDeadline } from "../../src/core/deadline.js";
import type { BackendDefinition, OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { quote } from "../../src/core/text.js";
import { providerQuery } from "../../src/remote/provider-query.js";
import { Remote } from "../../src/remote/remote.js";
import { transitOperations } from "./backend.js";
import { CREDENTIAL_PARAMETERS, credentialsOf } from "./credentials.js";
import { type VaultClient, type VaultOptions, vaultOptionNames } from "./options.js";
import { Session } from "./session.js";
import { addressOf, checkPath, httpFor, namespaceOf } from "./settings.js";
import { Transit } from "./transit.js";
import { newClient, Transport } from "./transport.js";
import type { Sender } from "./wire.js";

/** Vault's own rule. `node-vault` escapes nothing, so any other name could change a request's route. */
const KEY_NAME = /^\w([\w.-]*\w)?$/;
const MAX_NAME_LENGTH = 1024;

const CONNECTION_PARAMETERS = ["address", "endpoint", "namespace", ...CREDENTIAL_PARAMETERS];

type Connection = { sender: Sender } & Pick<Backend<VaultClient>, "client" | "close">;

/** Vault and OpenBao Transit: `hashivault://NAME` and `openbao://NAME`. */
export const definition: BackendDefinition<VaultOptions, VaultClient> = {
  schemes: ["hashivault", "openbao"],
  parameters: [...CONNECTION_PARAMETERS, "mount", "context"],
  options: vaultOptionNames,
  async open(context) {
    const { scheme, parameters, options } = context;
    const name = nameIn(context.path);
    const mount = checkPath(
      parameters.mount ?? (process.env.TRANSIT_SECRET_ENGINE_PATH || "transit"),
      "a mount",
    );
    const derivation = checkContext(parameters.context);
    const { sender, ...connection } = options.client
      ? adopt(context, options.client)
      : await connect(context);
    const transit = new Transit(sender, mount, derivation, (message) =>
      context.emit({ type: "warning", message }),
    );
    const file = parameters["credential-file"];
    const query = providerQuery({ ...parameters, "credential-file": file && context.resolvePath(file) });
    const backend: Backend<VaultClient> = {
      ...transitOperations(transit, scheme === "openbao"),
      ...connection,
      uri: `${scheme}://${query}`,
      keyUri: (key) => `${scheme}://${checkName(key, "INVALID_ARGUMENT")}${query}`,
    };
    return { backend, name };
  },
};

async function connect(context: OpenContext<VaultOptions>): Promise<Connection> {
  const server = { address: addressOf(context), namespace: namespaceOf(context) };
  const credentials = credentialsOf(context);
  const { default: create } = await context.load<{ default: typeof nodeVault }>("node-vault");
  const http = await httpFor(context);
  const session = new Session(
    new Transport(newClient(create, http, server), new Remote(context)),
    credentials,
  );
  const { timeout } = context.options;
  let shared: VaultClient | undefined;
  return {
    sender: session,
    async client() {
      shared ??= newClient(create, http, server, () =>
        withDeadline({ timeout }, (call) => session.token(call)),
      );
      return shared;
    },
    async close() {
      await session.close();
      await http.close();
    },
  };
}

function adopt(context: OpenContext<VaultOptions>, client: VaultClient): Connection {
  const { parameters, options } = context;
  if (typeof client.write !== "function" || !URL.canParse(client.endpoint))
    throw new KeyhingeError(
      "INVALID_CONFIG",
      "The option client is no node-vault client. Pass one, or none.",
    );
  const unused = [
    ...CONNECTION_PARAMETERS.filter((name) => parameters[name]),
    ...[...vaultOptionNames, "ca", "proxy", "redirectOrigins"].filter(
      (name) => name !== "client" && options[name as keyof typeof options] !== undefined,
    ),
  ];
  if (unused.length > 0) {
    const message = `A ready client has its own server and login, so ${unused.join(" and ")} would have no effect. Keep one or the other.`;
    throw new KeyhingeError("INVALID_CONFIG", message);
  }
  return { sender: new Transport(client, new Remote(context)), client: async () => client };
}

function nameIn(path: string): string | undefined {
  const name = path.replace(/^\/{0,3}/, "").replace(/\/$/, "");
  return name === "" ? undefined : checkName(name, "INVALID_CONFIG");
}

function checkName(name: string, code: "INVALID_CONFIG" | "INVALID_ARGUMENT"): string {
  if (name.length <= MAX_NAME_LENGTH && KEY_NAME.test(name)) return name;
  // Not repeated if it has the form of USER:PASSWORD@HOST.
  const subject = name.includes("@") ? "This" : quote(name);
  const hint = /[/:]/.test(name) ? " The server and the mount go in ?address= and &mount=." : "";
  throw new KeyhingeError(
    code,
    `${subject} cannot be a Transit key's name. Use letters, digits and _, with . and - inside.${hint}`,
  );
}

function checkContext(context: string | undefined): string | undefined {
  if (context === undefined || Buffer.from(context, "base64").toString("base64") === context) return context;
  throw new KeyhingeError("INVALID_CONFIG", "The URI's context is not base64. Give it as Vault takes it.");
}
