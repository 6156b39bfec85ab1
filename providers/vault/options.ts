/** A credential, or a function that gives its present value. It is called again for each login. */
type Secret = string | (() => string | Promise<string>);

/** The part of a `node-vault` client that keyhinge uses. */
export interface VaultClient {
  endpoint: string;
  read(path: string, options?: object): Promise<unknown>;
  write(path: string, data: unknown, options?: object): Promise<unknown>;
  delete(path: string, options?: object): Promise<unknown>;
}

/** How to log in to Vault or OpenBao. Give at most one; without any, the environment is asked. */
export interface VaultOptions {
  /** A Vault token. */
  token?: Secret;
  /** AppRole login. `mount` is `approle` by default. */
  appRole?: { roleId: string; secretId?: Secret; mount?: string };
  /** Kubernetes login, by default with the pod's service account token and the mount `kubernetes`. */
  kubernetes?: { role: string; jwt?: Secret; mount?: string };
  /** JWT login, as with a CI job's identity token. `mount` is `jwt` by default. */
  jwt?: { role?: string; jwt: Secret; mount?: string };
  /** A ready `node-vault` client. Its address, namespace, token and connections are used as they are. */
  client?: VaultClient;
}

/** The names in {@link VaultOptions}. */
export const vaultOptionNames: readonly string[] = ["token", "appRole", "kubernetes", "jwt", "client"];
