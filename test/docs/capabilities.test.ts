// The capability table is made from what each backend declares, and the page must hold it as made.
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { type Capabilities, openProvider } from "../../src/index.js";
import { startPkcs11Fake } from "../fakes/pkcs11/index.js";
import { startWindowsFake } from "../fakes/windows/index.js";
import { root, tempFolder } from "../support/files.js";

// Opening makes no request. The endpoint is there so that none could leave this machine.
const NOWHERE = "endpoint=http://127.0.0.1:1";
const CREDENTIALS = { accessToken: "unused", token: "unused" };
const remote = (uri: string) => () => openProvider(uri + NOWHERE, CREDENTIALS);

const BACKENDS = {
  Files: () => openProvider(`file:${tempFolder()}`),
  AWS: () =>
    openProvider(`awskms:///?region=eu-west-1&${NOWHERE}`, {
      credentials: { accessKeyId: "unused", secretAccessKey: "unused" },
    }),
  Azure: remote("azurekms://example.vault.azure.net?"),
  "Azure HSM": remote("azurekms://example.managedhsm.azure.net?"),
  Google: remote("gcpkms://projects/example/locations/global/keyRings/ring?"),
  Vault: remote("hashivault://?address=https://vault.example&"),
  OpenBao: remote("openbao://?address=https://vault.example&"),
  "PKCS#11": () => startPkcs11Fake().openProvider(),
  Windows: () => startWindowsFake({ "CurrentUser/MY": [] }).openProvider("windows://CurrentUser/MY"),
  "Artifact Signing": remote("artifactsigning://weu.codesigning.azure.net/account?"),
  CSC: remote("csc://signing.example/csc/v2?"),
};

const columns: Capabilities[] = [];
for (const open of Object.values(BACKENDS)) {
  const provider = await open();
  columns.push(provider.capabilities);
  await provider.close();
}

const line = (cells: string[]) =>
  `| ${cells.join(" | ")} |`.replaceAll("|  |", "| |").replaceAll("|  |", "| |");

/** A row for each set of names that the same backends have, in order of first appearance. */
function table(title: string, namesOf: (column: Capabilities) => readonly string[]) {
  const rows = new Map<string, string[]>();
  for (const name of new Set(columns.flatMap(namesOf))) {
    const marks = columns.map((column) => (namesOf(column).includes(name) ? "✓" : "")).join();
    rows.set(marks, [...(rows.get(marks) ?? []), `\`${name}\``]);
  }
  return [
    line([title, ...Object.keys(BACKENDS)]),
    `|---|${":-:|".repeat(columns.length)}`,
    ...[...rows].map(([marks, names]) => line([names.join(", "), ...marks.split(",")])),
  ].join("\n");
}

const page = readFileSync(join(root, "docs/backends/README.md"), "utf8");

test.each([
  ["Operation", "operations"],
  ["Key type", "keyTypes"],
  ["Setting", "settings"],
  ["Change", "changes"],
] as const)("the table of each %s is the code's", (title, field) => {
  const written = page.split("\n\n").find((block) => block.startsWith(`| ${title} |`));
  expect(written?.trim()).toBe(table(title, (column) => column[field]));
});
