import { checkOpenOptions } from "../../config/open-options.js";
import type { NetworkOptions, RetryOptions } from "../../core/definition.js";
import { KeyhingeError } from "../../core/errors.js";
import { isLoopback } from "../../core/loopback.js";
import { checkOptionNames } from "../../core/options.js";
import type { Certificates } from "../x509/certificate-input.js";

/** How timestamps are asked for. `proxy` and `ca` are by default those that the key was opened with. */
export interface TimestampOptions extends Pick<NetworkOptions, "proxy" | "ca"> {
  /** An authority, or several to try in order. Plain HTTP is usual, since the reply is signed. */
  url: string | readonly string[];
  /** The authority's chain must lead to one of these. Without them, a token is checked but its maker is not. */
  roots?: Certificates;
  /** How long each authority has for one timestamp, retries included, in milliseconds. Default 20000. */
  timeout?: number;
  /** By default 4 tries, with waits of up to 500 ms at first and 5000 ms at most. */
  retry?: RetryOptions | false;
  /** The most requests a second to one authority, from the whole process. Default 10. */
  rate?: number;
}

/** The option `timestamp`: a URL, several, or {@link TimestampOptions}. */
export type TimestampSource = string | readonly string[] | TimestampOptions;

/** One authority. */
export interface Authority {
  url: URL;
  /** Its address without credentials or query, for messages. */
  name: string;
  headers: Record<string, string>;
}

/** Checks the option `timestamp`. */
export function readTimestampSource(
  source: TimestampSource,
): TimestampOptions & { authorities: Authority[] } {
  const options = (
    typeof source === "string" || Array.isArray(source) ? { url: source } : source
  ) as TimestampOptions;
  checkOptionNames(options, ["url", "roots", "timeout", "retry", "rate", "proxy", "ca"]);
  const { url, roots, rate, ...common } = options;
  checkOpenOptions(common);
  if (rate !== undefined && !(typeof rate === "number" && rate > 0))
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "The timestamp rate must be a positive number of requests a second.",
    );
  const urls = [url].flat();
  // An empty list, as from a variable that is not set, must not mean signing without a timestamp.
  return { ...options, authorities: (urls.length > 0 ? urls : [""]).map(authorityAt) };
}

function authorityAt(text: string): Authority {
  const url = URL.canParse(text) ? new URL(text) : undefined;
  if (url?.protocol !== "http:" && url?.protocol !== "https:")
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      "A timestamp authority must be an HTTP URL. Write it as http://HOST/PATH.",
    );
  const headers: Record<string, string> = { "content-type": "application/timestamp-query" };
  if (url.username || url.password) {
    if (url.protocol === "http:" && !isLoopback(url))
      throw new KeyhingeError(
        "INVALID_ARGUMENT",
        `The password for ${url.host} would be sent in the clear. Use https.`,
      );
    const decoded = `${url.username}:${url.password}`.replace(/%([0-9a-f]{2})/gi, (_, hex: string) =>
      String.fromCharCode(Number.parseInt(hex, 16)),
    );
    headers.authorization = `Basic ${Buffer.from(decoded, "latin1").toString("base64")}`;
  }
  return { url, name: url.origin + url.pathname.replace(/^\/$/, ""), headers };
}
