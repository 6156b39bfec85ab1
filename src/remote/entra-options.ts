/** What keyhinge needs of a `TokenCredential`, such as any from `@azure/identity`. */
export interface EntraCredential {
  getToken(
    scopes: string[],
    options?: { abortSignal?: AbortSignal; tenantId?: string; claims?: string; enableCae?: boolean },
  ): Promise<{ token: string; expiresOnTimestamp: number } | null>;
}

/** One link of Azure's default credential chain. */
export type EntraSource =
  | "environment"
  | "workload-identity"
  | "managed-identity"
  | "vscode"
  | "cli"
  | "powershell"
  | "developer-cli";

/** How to sign in to Microsoft Entra ID. Give one at most; with none, Azure's default chain is used. */
export interface EntraOptions {
  /** Any `TokenCredential`. It makes its own requests, so give it any proxy or CA yourself. */
  credential?: EntraCredential;
  /** A bearer token, or a function that gives one and is asked again when the service refuses it. */
  accessToken?: string | (() => string | Promise<string>);
  /** Narrows the default chain to one source, or to several in this order. The URI's `credential` does too. */
  credentialSource?: EntraSource | readonly EntraSource[];
}

/** The names in {@link EntraOptions}. */
export const entraOptionNames: readonly string[] = ["credential", "accessToken", "credentialSource"];
