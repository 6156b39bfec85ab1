import { KeyhingeError } from "./errors.js";

/** Whether a URL's host is this machine. */
export function isLoopback({ hostname }: URL): boolean {
  return hostname === "localhost" || hostname === "[::1]" || /^127\.\d+\.\d+\.\d+$/.test(hostname);
}

/**
 * A service's URL, refused unless it is HTTPS, loopback, or plain HTTP with consent. `what` names the setting
 * in errors, which never repeat the text: it may hold a password.
 */
export function parseServiceUrl(text: string, what: string, allowInsecureHttp = false): URL {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== "https:" && url?.protocol !== "http:") {
    throw new KeyhingeError("INVALID_CONFIG", `${what} is not an HTTP URL. Write it as https://HOST[:PORT].`);
  }
  if (url.username || url.password) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${what} holds a user name or password. Pass credentials as options instead.`,
    );
  }
  if (url.protocol === "http:" && !isLoopback(url) && !allowInsecureHttp) {
    throw new KeyhingeError(
      "INVALID_CONFIG",
      `${what} would send credentials to ${url.host} in the clear. Use https, or add insecure-http=true to the URI.`,
    );
  }
  return url;
}
