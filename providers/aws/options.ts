/** An AWS access key, as the SDK takes it. */
interface AwsCredentials {
  accessKeyId: string;
  secretAccessKey: string;
  sessionToken?: string | undefined;
  expiration?: Date | undefined;
}

/** The part of a `KMSClient` that keyhinge uses. */
export interface AwsClient {
  readonly config: { credentials(): Promise<unknown>; region(): Promise<string> };
  send(command: never, options: never): unknown;
}

/** How to reach AWS KMS. What is left out comes from the SDK's own environment variables and files. */
export interface AwsOptions {
  /** An access key, or one of the SDK's credential providers. */
  credentials?: AwsCredentials | (() => Promise<AwsCredentials>);
  /** For keys whose URI names no region. */
  region?: string;
  /** The profile in the shared configuration files, if the URI names none. */
  profile?: string;
  /** A ready `KMSClient`. Its region, credentials and connections are used as they are. */
  client?: AwsClient;
}

/** The names in {@link AwsOptions}. */
export const awsOptionNames: readonly string[] = ["credentials", "region", "profile", "client"];
