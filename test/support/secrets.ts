import { inspect } from "node:util";
import { expect } from "vitest";

/** Fails if any secret can be reached from the values: as text, as bytes, or in an encoding of the wire. */
export function expectNoSecrets(values: unknown, secrets: string[]) {
  const unlimited = { depth: null, maxArrayLength: null, maxStringLength: null };
  const shown = inspect(values, { ...unlimited, showHidden: true, getters: true, breakLength: Infinity });
  const everything = `${shown} ${JSON.stringify(values)}`;
  for (const secret of secrets) {
    const bytes = Buffer.from(secret);
    const forms = [
      secret,
      encodeURIComponent(secret),
      bytes.toString("base64").replace(/.?=+$/, ""),
      bytes.toString("base64url").slice(0, -1),
      bytes.toString("hex"),
      bytes.toString("hex").replace(/..(?!$)/g, "$& "),
      bytes.join(","),
      bytes.join(", "),
    ];
    expect(forms.filter((form) => everything.includes(form))).toEqual([]);
  }
}
