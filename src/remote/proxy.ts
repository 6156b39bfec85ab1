import { BlockList, isIP } from "node:net";
import type { NetworkOptions } from "../core/definition.js";
import { KeyhingeError } from "../core/errors.js";
import { isLoopback } from "../core/loopback.js";

/** Whether a host is link-local, as the metadata services are that hand a machine its credentials. */
export function isLinkLocal({ hostname }: URL): boolean {
  return /^169\.254\.\d+\.\d+$/.test(hostname);
}

/** The proxy that a request to `target` goes through, if any. Its URL may hold a password. */
export function proxyFor(target: URL, { proxy }: NetworkOptions): URL | undefined {
  if (proxy === false || isLinkLocal(target)) return undefined;
  const name = target.protocol === "https:" ? "HTTPS_PROXY" : "HTTP_PROXY";
  const text = proxy || variable(name);
  if (!text || exempt(target, variable("NO_PROXY"))) return undefined;

  const written = text.includes("://") ? text : `http://${text}`;
  const url = URL.canParse(written) ? new URL(written) : undefined;
  const usable = url?.protocol === "http:" || url?.protocol === "https:";
  // Another machine cannot reach our loopback, and would see credentials that were meant to stay here.
  if (isLoopback(target) && !(usable && isLoopback(url))) return undefined;
  const strayPercent = usable && /%(?![0-9a-f]{2})/i.test(`${url.username}:${url.password}`);
  if (usable && !strayPercent) return url;
  const fault = strayPercent
    ? "has a stray percent sign in its login. Write it as %25"
    : "is not an HTTP proxy. Write it as http://HOST:PORT";
  throw new KeyhingeError("INVALID_CONFIG", `${proxy ? "The option proxy" : name} ${fault}.`);
}

function variable(name: string): string {
  return (process.env[name.toLowerCase()] || process.env[name] || "").trim();
}

/** `NO_PROXY` lists hosts with their subdomains, addresses and CIDR ranges, each with an optional port. */
function exempt(target: URL, list: string): boolean {
  const host = target.hostname.replace(/^\[|\]$|\.$/g, "");
  const port = target.port || (target.protocol === "https:" ? "443" : "80");
  return list
    .toLowerCase()
    .split(/[\s,]+/)
    .some((entry) => {
      if (entry === "*") return true;
      if (entry.includes("/")) return inRange(host, entry);
      const [, bracketed, plain, onlyPort] = /^(?:\[(.+)\]|([^:]+))(?::(\d+))?$/.exec(entry) ?? [];
      const name = (bracketed ?? plain ?? entry).replace(/^\*?\./, "");
      return name !== "" && (onlyPort ?? port) === port && (host === name || host.endsWith(`.${name}`));
    });
}

function inRange(host: string, range: string): boolean {
  const [, network = "", bits] = /^(.+)\/(\d+)$/.exec(range) ?? [];
  const version = isIP(network);
  if (version === 0 || version !== isIP(host) || Number(bits) > (version === 4 ? 32 : 128)) return false;
  const family = version === 4 ? "ipv4" : "ipv6";
  const addresses = new BlockList();
  addresses.addSubnet(network, Number(bits), family);
  return addresses.check(host, family);
}
