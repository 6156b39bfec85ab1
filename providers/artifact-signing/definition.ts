import type { BackendDefinition } from "../../src/core/definition.js";
import { credentialsGiven, Entra } from "../../src/remote/entra.js";
import { Http } from "../../src/remote/http.js";
import { Remote } from "../../src/remote/remote.js";
import { accountOf, parseTarget } from "./account.js";
import { artifactSigningBackend } from "./backend.js";
import { readMetadata } from "./metadata.js";
import { type ArtifactSigningOptions, artifactSigningOptionNames } from "./options.js";
import { Service } from "./service.js";

const AUDIENCE = { resource: "https://codesigning.azure.net" };

/** Azure Artifact Signing. */
export const definition: BackendDefinition<ArtifactSigningOptions> = {
  schemes: ["artifactsigning"],
  parameters: ["endpoint", "credential", "access-token-env", "correlation-id"],
  options: artifactSigningOptionNames,
  async open(given) {
    const target = /^\/\/[^/]/.test(given.path) ? parseTarget(given.path) : await readMetadata(given);
    // The caller's way of signing in replaces the file's.
    const { accessToken, sources } =
      credentialsGiven(given).length === 0 ? target : { accessToken: undefined, sources: undefined };
    const context = {
      ...given,
      options: { ...given.options, ...(accessToken && { accessToken }) },
      parameters: { ...given.parameters, ...(sources && { credential: sources.join() }) },
    };
    const account = accountOf(target, context);
    const remote = new Remote(context);
    const service = new Service(
      account,
      remote,
      new Http(context.options),
      await Entra.open(context, remote, AUDIENCE),
    );
    return { backend: artifactSigningBackend(account, service), name: target.profile };
  },
};
