// Reads the regular text that tsc emits, since TypeScript 7 has no programming interface.
import { readFileSync } from "node:fs";
import { dirname, join } from "node:path";

interface Place {
  file: string;
  name: string;
}

const DECLARATION =
  /^(export )?(?:declare )?(?:abstract )?(?:class|const|function|interface|type) (\w+|(?<=const )\{[^}]*\})/;
const LINK = /^(import|export) (?:type )?(?:\{(.*)\}|\*(?: as (\w+))?)(?: from ["'](.*)["'])?;/s;

const target = (file: string, specifier: string) =>
  specifier.startsWith(".") ? join(dirname(file), specifier.replace(/\.js$/, ".d.ts")) : specifier;

function parse(file: string) {
  const declared = new Map<string, string>();
  const imported = new Map<string, Place>();
  const exported = new Map<string, Place>();
  if (!file.endsWith(".d.ts")) return { declared, imported, exported };
  for (const statement of readFileSync(file, "utf8").split(/\n(?=[a-z])/)) {
    const [, kind, list, namespace, specifier] = LINK.exec(statement) ?? [];
    const [, isExported, name] = DECLARATION.exec(statement) ?? [];
    const from = specifier ? target(file, specifier) : file;
    const names = kind === "import" ? imported : exported;
    if (name) {
      declared.set(
        name,
        `${declared.get(name) ?? ""}${statement.replace(/^(export )?(declare )?/, "").trim()}\n`,
      );
      if (isExported) for (const each of name.match(/\w+/g)!) exported.set(each, { file, name });
    } else if (list !== undefined) {
      for (const [, original, alias] of list.matchAll(/(?:type )?(\w+)(?: as (\w+))?/g)) {
        names.set(alias ?? original, { file: from, name: original });
      }
    } else if (kind) {
      for (const [key, place] of parse(from).exported)
        names.set(namespace ? `${namespace}.${key}` : key, place);
    }
  }
  return { declared, imported, exported };
}

/** Each entry's exported names, then every declaration that they reach, in a stable order. */
export function publicSurface(entries: Record<string, string>) {
  const reached = new Map<string, string>();
  const visit = ({ file, name }: Place) => {
    const { declared, imported, exported } = parse(file);
    const text = declared.get(name);
    if (!text) {
      const next = imported.get(name) ?? exported.get(name);
      if (next && next.file !== file) visit(next);
    } else if (!reached.has(`${name} ${file}`)) {
      reached.set(`${name} ${file}`, text.replace(/import\(["']\.[^"']*["']\)\./g, ""));
      for (const [, specifier, used] of text.matchAll(
        /(?:import\(["']([^"']*)["']\)\.)?\b(\w+(?:\.\w+)?)\b(?![?]?[:(])/g,
      )) {
        if (specifier) visit({ file: target(file, specifier), name: used });
        else if (declared.has(used) || imported.has(used)) visit({ file, name: used });
      }
    }
  };
  const lists = Object.entries(entries).map(([entry, file]) => {
    const { exported } = parse(file);
    for (const place of exported.values()) visit(place);
    return `# ${entry}\n${[...exported.keys()].sort().join("\n")}\n`;
  });
  return [...lists, "# Declarations", ...[...reached.keys()].sort().map((key) => reached.get(key))].join(
    "\n",
  );
}
