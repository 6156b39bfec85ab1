const NO_PLAIN_PATH = /^(file:\/\/|\||(?!file:)[a-z][a-z0-9+.-]+:)/i;

/**
 * The path in RFC 7512's `pin-source`, written as `PATH` or `file:PATH`. Undefined for a whole `file://` URI,
 * a command or another scheme.
 */
export function plainPinPath(source: string): string | undefined {
  return NO_PLAIN_PATH.test(source) ? undefined : source.replace(/^file:/i, "");
}
