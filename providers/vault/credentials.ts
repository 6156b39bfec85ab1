// Which credentials are used: those that the URI names, else the options, else the environment.
import { homedir } from "node:os";
import { join } from "node:path";
import type { OpenContext } from "../../src/core/definition.js";
import { hasCode, KeyhingeError } from "../../src/core/errors.js";
import { readSecretFile } from "../../src/core/files.js";
import { checkOptionNames } from "../../src/core/options.js";
import { quote, suggest } from "../../src/core/text.js";
import { type VaultOptions, vaultOptionNames } from "./options.js";
import { checkPath, variable } from "./settings.js";

const SERVICE_ACCOUNT_TOKEN = "/var/run/secrets/kubernetes.io/serviceaccount/token";

type Secret = NonNullable<VaultOptions["token"]>;

/** A login at an auth method. Its body is made afresh each time, since identity tokens are short-lived. */
export interface Login {
  readonly path: string;
  body(): Promise<Record<string, string | undefined>>;
}

/** A login, or a token. The token is empty if none was found, which suits a Vault Agent that adds its own. */
export type Credentials = Login | { token(): Promise<string> };

/** The URI parameters that choose credentials. */
export const CREDENTIAL_PARAMETERS: readonly string[] = [
  "auth",
  "auth-mount",
  "role",
  "credential-env",
  "credential-file",
];

/** The credentials of a provider. No secret is read until a request needs it. */
export function credentialsOf(context: OpenContext<VaultOptions>): Credentials {
  const { options, parameters } = context;
  if (CREDENTIAL_PARAMETERS.some((name) => parameters[name])) return fromUri(context);
  const given = vaultOptionNames.filter((name) => options[name as keyof VaultOptions] !== undefined);
  if (given.length > 1) throw invalid(`The options ${given.join(" and ")} are both given. Keep one.`);
  if (given.length > 0) return fromOptions(options);

  const roleId = variable(context, "ROLE_ID")?.value;
  if (roleId && !variable(context, "TOKEN"))
    return fromOptions({ appRole: { roleId, secretId: variable(context, "SECRET_ID")?.value } });
  return ambientToken(context);
}

function fromUri(context: OpenContext<VaultOptions>): Credentials {
  const { auth = "token", role, "auth-mount": mount } = context.parameters;
  const secret = secretInUri(context);
  switch (auth) {
    case "token":
      if (role || mount) throw invalid("The URI's role and auth-mount are for a login. Add auth=METHOD.");
      return secret || context.options.token
        ? fromOptions({ token: secret ?? context.options.token })
        : ambientToken(context);
    case "approle": {
      const roleId = role ?? variable(context, "ROLE_ID")?.value;
      if (!roleId) throw invalid("AppRole needs a role ID. Add role=ID to the URI, or set VAULT_ROLE_ID.");
      const secretId = secret ?? variable(context, "SECRET_ID")?.value;
      return fromOptions({ appRole: { roleId, secretId, mount } });
    }
    case "kubernetes":
      if (!role) throw invalid("Kubernetes login needs a role. Add role=NAME to the URI.");
      return fromOptions({ kubernetes: { role, jwt: secret, mount } });
    case "jwt":
      if (!secret) throw invalid("JWT login needs a JWT. Add credential-env or credential-file to the URI.");
      return fromOptions({ jwt: { role, jwt: secret, mount } });
    default:
      throw invalid(
        `There is no login ${quote(auth)}. ${suggest(auth, ["token", "approle", "kubernetes", "jwt"])}`,
      );
  }
}

function secretInUri({ parameters, resolvePath }: OpenContext): Secret | undefined {
  const { "credential-env": name, "credential-file": file } = parameters;
  if (name && file) throw invalid("The URI has both credential-env and credential-file. Keep one.");
  if (file) return () => readSecretFile(resolvePath(file));
  if (!name) return undefined;
  // Not repeated: the usual slip is to write the secret itself here.
  if (!/^[A-Za-z_]\w*$/.test(name))
    throw invalid("credential-env must be the name of an environment variable.");
  return () => process.env[name] ?? "";
}

function fromOptions({ token, appRole, kubernetes, jwt }: VaultOptions): Credentials {
  const pathOf = (mount: string): string => `auth/${checkPath(mount, "an auth mount")}/login`;
  if (appRole !== undefined) {
    checkOptionNames(appRole, ["roleId", "secretId", "mount"]);
    const { roleId, secretId, mount = "approle" } = appRole;
    const body: Login["body"] = async () => ({
      role_id: await reveal(roleId, "role ID"),
      secret_id: secretId === undefined ? undefined : await reveal(secretId, "secret ID"),
    });
    return { path: pathOf(mount), body };
  }
  const login = kubernetes ?? jwt;
  if (login === undefined) return { token: () => reveal(token, "token") };
  checkOptionNames(login, ["role", "jwt", "mount"]);
  const source = login.jwt ?? (kubernetes && (() => readSecretFile(SERVICE_ACCOUNT_TOKEN)));
  return {
    path: pathOf(login.mount ?? (kubernetes ? "kubernetes" : "jwt")),
    body: async () => ({ role: login.role, jwt: await reveal(source, "JWT") }),
  };
}

/** The token of the environment, or the one that `vault login` saved. */
function ambientToken(context: OpenContext): Credentials {
  const saved = (): Promise<string> =>
    readSecretFile(join(homedir(), ".vault-token")).catch((error: unknown) => {
      if (hasCode(error, "NOT_FOUND")) return "";
      throw error;
    });
  return { token: async () => variable(context, "TOKEN")?.value ?? (await saved()).trim() };
}

async function reveal(secret: Secret | undefined, what: string): Promise<string> {
  let value: unknown;
  try {
    value = typeof secret === "function" ? await secret() : secret;
  } catch (error) {
    const reason = error instanceof KeyhingeError ? error.message : "See this error's cause.";
    throw new KeyhingeError("UNAUTHENTICATED", `The ${what} could not be had. ${reason}`, { cause: error });
  }
  if (typeof value === "string" && value.trim()) return value.trim();
  throw new KeyhingeError(
    "UNAUTHENTICATED",
    `The ${what} is empty or not a string. Check the option, variable or file that should hold it.`,
  );
}

function invalid(message: string): KeyhingeError {
  return new KeyhingeError("INVALID_CONFIG", message);
}
