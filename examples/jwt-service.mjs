// Issues access tokens, serves its JWKS, and rotates its key without failing a request.
//
//   keyhinge create file:keys/tokens --type ec-p256
//   CLIENT_SECRET=change-me node examples/jwt-service.mjs file:keys/tokens
//   curl -X POST -H 'Authorization: Bearer change-me' http://127.0.0.1:8080/token
import { createHash, randomUUID, timingSafeEqual } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { openKey } from "keyhinge";
import { jwks, signJwt } from "keyhinge/jwt";

const { CLIENT_SECRET, PORT = 8080, JWKS_MAX_AGE_SECONDS = 300, ROTATE_AFTER_SECONDS = 86_400 } = process.env;
if (!CLIENT_SECRET) throw new Error("Set CLIENT_SECRET to what a client must present.");

const key = await openKey(process.argv[2]);
let signingVersion = (await key.resolve()).version;

const sha256 = (text) => createHash("sha256").update(text).digest();

async function answer({ method, url, headers }) {
  if (method === "GET" && url === "/.well-known/jwks.json")
    return { status: 200, body: await jwks(key), cache: `max-age=${Math.floor(JWKS_MAX_AGE_SECONDS)}` };
  if (method !== "POST" || url !== "/token") return { status: 404, body: { error: "not_found" } };
  if (!timingSafeEqual(sha256(headers.authorization ?? ""), sha256(`Bearer ${CLIENT_SECRET}`)))
    return { status: 401, body: { error: "invalid_client" } };
  const claims = { iss: issuer, sub: "example-client", aud: "orders", jti: randomUUID() };
  const token = await signJwt(key, claims, { version: signingVersion, expiresIn: "15m" });
  return { status: 200, body: { access_token: token, token_type: "Bearer", expires_in: 900 } };
}

const server = createServer(async (request, response) => {
  const {
    status,
    body,
    cache = "no-store",
  } = await answer(request).catch((error) => {
    console.error(error.message);
    return { status: error.retryable ? 503 : 500, body: { error: "server_error" } };
  });
  response.writeHead(status, { "content-type": "application/json", "cache-control": cache });
  response.end(JSON.stringify(body));
});
await once(server.listen(Number(PORT), "127.0.0.1"), "listening");
const issuer = `http://127.0.0.1:${server.address().port}`;
console.log(`Listening on ${issuer}`);

for (;;) {
  await sleep(1000 * ROTATE_AFTER_SECONDS);
  try {
    const { version } = await key.rotate();
    // Verifiers cache the JWKS, so the new version is published well before it signs.
    await sleep(2 * 1000 * JWKS_MAX_AGE_SECONDS);
    signingVersion = version;
    console.log(`Signing with version ${version}`);
  } catch (error) {
    console.error(`Still signing with version ${signingVersion}: ${error.message}`);
  }
}
