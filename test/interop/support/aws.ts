import { KMS } from "@aws-sdk/client-kms";
import { tempFolder } from "../../support/files.js";
import { freePort, startServer } from "./server.js";
import { cached, toolsMissing } from "./tools.js";

const region = "us-east-1";

/** For `describe.skipIf`. */
export const localStackMissing = () => toolsMissing(cached("localstack/.installed"));

/** For `describe.skipIf`. */
export const miniStackMissing = () => toolsMissing(cached("ministack/.installed"));

/** LocalStack's KMS. `openProvider(uri, options)` opens it, and `env` gives a child process the credentials. */
export function startLocalStack() {
  return startEmulator(
    cached("localstack/bin/python"),
    ["-m", "localstack.runtime.main"],
    (port, folder) => ({
      GATEWAY_LISTEN: `127.0.0.1:${port}`,
      SERVICES: "kms",
      FILESYSTEM_ROOT: folder,
      // Without these it runs a DNS server, sends usage events and downloads a certificate.
      DNS_ADDRESS: "0",
      DISABLE_EVENTS: "1",
      SKIP_SSL_CERT_DOWNLOAD: "1",
      SKIP_INFRA_DOWNLOADS: "1",
    }),
  );
}

/** MiniStack's KMS, like {@link startLocalStack}. It starts much faster. */
export function startMiniStack() {
  return startEmulator(cached("ministack/bin/ministack"), [], (port) => ({
    BIND_HOST: "127.0.0.1",
    GATEWAY_PORT: String(port),
    SFTP_ENABLED: "0",
    IOT_MTLS_ENABLED: "0",
  }));
}

async function startEmulator(
  command: string,
  args: string[],
  settings: (port: number, folder: string) => Record<string, string>,
) {
  const folder = tempFolder();
  const port = await freePort();
  const endpoint = `http://127.0.0.1:${port}`;
  const credentials = { accessKeyId: "test", secretAccessKey: "test" };
  const sdk = new KMS({ endpoint, region, credentials: { ...credentials }, maxAttempts: 1 });
  const server = await startServer({
    command,
    args,
    cwd: folder,
    env: { HOME: folder, TMPDIR: folder, ...settings(port, folder) },
    ready: () => sdk.listKeys(),
  });
  const query = `?region=${region}&endpoint=${endpoint}`;
  return {
    endpoint,
    region,
    uri: `awskms:///${query}`,
    options: { credentials },
    env: { AWS_ACCESS_KEY_ID: credentials.accessKeyId, AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey },
    keyUri: (name: string) => `awskms:///alias/${name}${query}`,
    /** The bare SDK, pointed at this server. */
    sdk,
    async close() {
      sdk.destroy();
      await server.close();
    },
  };
}
