import type { Backend, BackendSignature } from "../../src/core/backend.js";
import type { BackendDefinition, OpenContext } from "../../src/core/definition.js";
import { KeyhingeError } from "../../src/core/errors.js";
import { providerQuery } from "../../src/remote/provider-query.js";
import { Answers } from "./answers.js";
import { Credentials } from "./credentials.js";
import { Discovery } from "./discovery.js";
import type { Tools } from "./oauth.js";
import { type CscOptions, cscOptionNames } from "./options.js";
import { Person } from "./person.js";
import { Session } from "./session.js";
import { FILE_PARAMETERS, loginSettingsOf, PARAMETERS, serviceUrlOf } from "./settings.js";
import { Signing } from "./signing.js";
import { Transport } from "./transport.js";

/** Signing services with the API of the Cloud Signature Consortium. A key is one of their credentials. */
export const definition: BackendDefinition<CscOptions> = {
  schemes: ["csc"],
  parameters: PARAMETERS,
  options: cscOptionNames,
  open: (context) => ({ backend: backendFor(context), name: context.parameters.credential }),
};

function backendFor(context: OpenContext<CscOptions>): Backend {
  const { options } = context;
  const url = serviceUrlOf(context);
  const login = loginSettingsOf(context);
  const transport = new Transport(context);
  const discovery = new Discovery(context, transport, url);
  const person = new Person(options.approvalTimeout);
  const warn = (message: string): void => context.emit({ type: "warning", message });
  const tools: Tools = { transport, discovery, person, login, options, warn };
  const session = new Session(tools);
  const credentials = new Credentials(context, session, discovery);
  const signing = new Signing({ ...tools, session, answers: new Answers(context, person) }, credentials);

  const files = FILE_PARAMETERS.map((name) => [
    name,
    context.parameters[name] && context.resolvePath(context.parameters[name]),
  ]);
  const parameters = { ...context.parameters, ...Object.fromEntries(files) };
  const { credential: _, ...shared } = parameters;
  const address = `csc://${url.host}${url.pathname.replace(/\/$/, "")}`;
  return {
    uri: address + providerQuery(shared),
    capabilities: { keyTypes: ["rsa-2048", "rsa-3072", "rsa-4096", "ec-p256", "ec-p384", "ec-p521"] },
    keyUri(name) {
      if (name.length <= 1024 && !/\p{Surrogate}/u.test(name))
        return address + providerQuery({ credential: name, ...shared });
      throw new KeyhingeError("INVALID_ARGUMENT", "That cannot be a credential's id. Take one from list.");
    },
    describe: (key, call) => person.attend(call, async () => (await credentials.read(key, call)).description),
    certificates: (key, call) =>
      person.attend(call, async () => (await credentials.known(key, call)).certificates),
    list: (request, call) => person.attend(call, () => credentials.list(request, call)),
    sign: (request, data, call) =>
      person.attend(call, async () => (await signing.sign(request, [data], call))[0] as BackendSignature),
    signMany: (request, data, call) => person.attend(call, () => signing.sign(request, data, call)),
    async close() {
      await session.close();
      await Promise.all([transport.close(), login.clientKey?.close()]);
    },
  };
}
