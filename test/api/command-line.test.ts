import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { COMMANDS } from "../../src/cli/command-table.js";
import { GLOBAL_FLAGS } from "../../src/cli/flags.js";
import { root } from "../support/files.js";

const flagLines = (flags: object) =>
  Object.entries<any>(flags).map(([name, { short, value, many, required, choices }]) =>
    [
      `  --${name}`,
      short && `-${short}`,
      choices?.join("|") ?? value,
      many && "(many)",
      required && "(required)",
    ]
      .filter(Boolean)
      .join(" "),
  );

// Like the types, these are promises to users. After adding one on purpose: npm test -- test/api -u
test("the commands, flags, schemes and URI parameters are those in the snapshot", async () => {
  const lines = ["Every command", ...flagLines(GLOBAL_FLAGS)];
  for (const [name, forms] of COMMANDS)
    for (const [form, load] of Object.entries(forms)) {
      const { operands, flags } = await load();
      lines.push(["keyhinge", name, form, operands].filter(Boolean).join(" "), ...flagLines(flags));
    }
  for (const backend of readdirSync(join(root, "providers")).sort()) {
    const { definition } = await import(`../../providers/${backend}/definition.ts`);
    lines.push(`${definition.schemes.join(": ")}:`, ...definition.parameters.map((name) => `  ${name}=`));
  }
  await expect(`${lines.join("\n")}\n`).toMatchFileSnapshot("command-line.txt");
});
