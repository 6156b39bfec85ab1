// The shells of Windows pass `dist/*.exe` on as it is, and Node does not expand it.
import { existsSync, readdirSync } from "node:fs";
import { join, parse } from "node:path";

const WILDCARD = /[*?]/;

/** What a POSIX shell makes of `*` and `?`, but in any case: the matches in order, or else the pattern itself. */
export function expandWildcards(pattern: string): string[] {
  // A long path's root has a question mark.
  const { root } = parse(pattern);
  const parts = pattern.slice(root.length).split(/[\\/]/);
  if (!parts.some((part) => WILDCARD.test(part))) return [pattern];
  let paths = [root];
  for (const part of parts)
    paths = paths.flatMap((folder) => namesIn(folder, part).map((name) => join(folder, name)));
  const found = paths.filter((path) => existsSync(path)).sort();
  return found.length > 0 ? found : [pattern];
}

function namesIn(folder: string, part: string): string[] {
  if (!WILDCARD.test(part)) return [part];
  const source = part
    .replace(/[$()+.[\]^{|}]/g, "\\$&")
    .replaceAll("?", ".")
    .replace(/\*+/g, ".*");
  const matcher = new RegExp(`^${part.startsWith(".") ? "" : "(?!\\.)"}${source}$`, "iu");
  try {
    return readdirSync(folder || ".").filter((name) => matcher.test(name));
  } catch {
    // What is not a folder, or cannot be listed, has no matches.
    return [];
  }
}
