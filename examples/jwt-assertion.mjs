// Gets an OAuth access token with an RFC 7523 client assertion (private_key_jwt), so that no client secret exists.
// Register the output of `keyhinge jwks KEY` with the authorization server first.
//
//   node examples/jwt-assertion.mjs KEY ISSUER TOKEN_ENDPOINT CLIENT_ID
import { randomUUID } from "node:crypto";
import { openKey } from "keyhinge";
import { signJwt } from "keyhinge/jwt";

const [uri, issuer, tokenEndpoint, clientId] = process.argv.slice(2);
if (!clientId) throw new Error("Usage: node examples/jwt-assertion.mjs KEY ISSUER TOKEN_ENDPOINT CLIENT_ID");

const key = await openKey(uri);
// The audience keeps another server from replaying it. Some servers want their token endpoint there instead.
const claims = { iss: clientId, sub: clientId, aud: issuer, jti: randomUUID() };
const assertion = await signJwt(key, claims, { expiresIn: "1m" });
await key.close();

const response = await fetch(tokenEndpoint, {
  method: "POST",
  redirect: "error",
  body: new URLSearchParams({
    grant_type: "client_credentials",
    client_assertion_type: "urn:ietf:params:oauth:client-assertion-type:jwt-bearer",
    client_assertion: assertion,
  }),
});
console.log(await response.text());
if (!response.ok) process.exitCode = 1;
