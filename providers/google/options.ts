/** The options of Google Cloud KMS. Give one source of credentials, or none for Application Default Credentials. */
export interface GoogleOptions {
  /** A credentials file's content, such as a service account's JSON key, parsed or not. */
  credentials?: object | string;
  /** The path of such a file. It is read again whenever a token is renewed. */
  keyFilename?: string;
  /** An `AuthClient` or `GoogleAuth` of `google-auth-library`. */
  authClient?: { getRequestHeaders(url?: string): Promise<unknown> };
  /** A bare OAuth access token, or a function that gives a current one. */
  accessToken?: string | (() => string | Promise<string>);
  /** A `KeyManagementServiceClient` with its own endpoint, credentials and network settings. It is left open. */
  client?: { initialize(): Promise<unknown>; innerApiCalls: object };
}

/** The names in {@link GoogleOptions}. */
export const googleOptionNames: readonly string[] = [
  "credentials",
  "keyFilename",
  "authClient",
  "accessToken",
  "client",
] satisfies (keyof GoogleOptions)[];
