import { once } from "node:events";
import { createServer, type IncomingHttpHeaders } from "node:http";
import type { AddressInfo } from "node:net";
import { type Answer, answerWithFault, bodyOf, Faults } from "../../support/faults.js";
import { Exception } from "./key-store.js";
import { KmsModel } from "./kms.js";

const credentials = {
  accessKeyId: "fake-access-key-id",
  secretAccessKey: "fake-secret-access-key-91be",
  sessionToken: "fake-session-token-47aa",
};

/** A request, whole. */
interface Received {
  operation: string;
  headers: IncomingHttpHeaders;
  body: any;
}

/** The reply for an exception, by its name less `Exception`. */
export const exception = (type: string, message = "", status = 400): Answer => ({
  status,
  headers: { "content-type": "application/x-amz-json-1.1" },
  body: { __type: `${type}Exception`, message },
});

/**
 * AWS KMS on loopback, in JSON 1.1. It looks at a request's access key id but not at its signature. `allows`
 * stands for the identity's policy, and `intercept` can answer in the service's place.
 */
export async function startAwsFake({ region = "eu-west-1" } = {}) {
  const faults = new Faults();
  const partition = region.startsWith("cn-") ? "aws-cn" : "aws";
  const kms = new KmsModel(`arn:${partition}:kms:${region}:111122223333:`);
  const hooks: {
    allows?: (request: Received) => boolean;
    intercept?: (request: Received) => Answer | undefined;
  } = {};

  function answer(request: Received): Answer {
    const { operation, headers, body } = request;
    if (!headers.authorization?.includes(`Credential=${credentials.accessKeyId}/`))
      return exception("UnrecognizedClient", "The security token included in the request is invalid.");
    // Making a key with tags takes the permission to tag as well.
    const needed = operation === "CreateKey" && body.Tags ? [operation, "TagResource"] : [operation];
    if (needed.some((operation) => hooks.allows?.({ ...request, operation }) === false))
      return exception("AccessDenied", "User: test is not authorized");
    if (!/^[A-Z]/.test(operation) || !(operation in kms)) return exception("UnknownOperation");
    try {
      return { status: 200, body: kms[operation](body) ?? {} };
    } catch (error) {
      return error instanceof Exception
        ? exception(error.type, error.message)
        : exception("KMSInternal", `${error}`, 500);
    }
  }

  const server = createServer(async (incoming, response) => {
    const { headers } = incoming;
    const operation = String(headers["x-amz-target"]).replace("TrentService.", "");
    const request = {
      operation,
      headers,
      body: JSON.parse(`${await bodyOf(incoming).catch(() => "")}` || "{}"),
    };
    const creates = operation === "CreateKey" || operation === "RotateKeyOnDemand";
    await answerWithFault(faults.next(operation, { creates }), response, {
      normal: () => hooks.intercept?.(request) ?? answer(request),
      throttled: exception("Throttling", "Rate exceeded"),
      unavailable: exception("DependencyTimeout", "", 503),
    });
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  const endpoint = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const query = `?region=${region}&endpoint=${endpoint}`;

  return {
    endpoint,
    region,
    uri: `awskms:///${query}`,
    keyUri: (name: string) => `awskms:///alias/${name}${query}`,
    options: { credentials },
    env: {
      AWS_ACCESS_KEY_ID: credentials.accessKeyId,
      AWS_SECRET_ACCESS_KEY: credentials.secretAccessKey,
      AWS_SESSION_TOKEN: credentials.sessionToken,
    },
    faults,
    kms,
    hooks,
    async close() {
      server.closeAllConnections();
      await new Promise((resolve) => server.close(resolve));
    },
  };
}
