// Keys and certificates as people and scripts see them.
import type { X509Certificate } from "node:crypto";
import { printable } from "../core/text.js";
import type { KeyInfo } from "../index.js";
import type { Cli } from "./context.js";

type Cell = string | undefined;

/** A moment in UTC, to the second. */
export function timeOf(date: Date | undefined): Cell {
  return date?.toJSON()?.replace(/\.\d+Z$/, "Z");
}

/** Rows in columns, without the columns that are empty below the `header`. */
export function table(header: readonly string[] | undefined, rows: readonly (readonly Cell[])[]): string[] {
  const columns = [...(header ?? rows[0] ?? []).keys()].filter((column) => rows.some((row) => row[column]));
  const all = header && rows.length > 0 ? [header, ...rows] : rows;
  const cells = all.map((row) => columns.map((column) => printable(row[column] || "-")));
  const widths = columns.map((_, at) => cells.reduce((most, row) => Math.max(most, row[at]?.length ?? 0), 0));
  return cells.map((row) =>
    row
      .map((cell, at) => cell.padEnd(widths[at] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

/** A record as `name=value` pairs. */
export function pairs(record: Readonly<Record<string, string>> = {}): string {
  return Object.entries(record)
    .map(([name, value]) => `${name}=${value}`)
    .join(", ");
}

/** What identifies a certificate and says how long it lasts. */
export interface CertificateFacts {
  subject: string;
  issuer: string;
  serialNumber: string;
  notBefore: Date;
  expiresAt: Date;
  sha256: string;
}

/** The facts of a certificate. */
export function certificateFacts(certificate: X509Certificate): CertificateFacts {
  const { subject = "", issuer = "", serialNumber, validFrom, validTo, fingerprint256 } = certificate;
  return {
    subject: subject.replaceAll("\n", ", "),
    issuer: issuer.replaceAll("\n", ", "),
    serialNumber,
    notBefore: new Date(validFrom),
    expiresAt: new Date(validTo),
    sha256: fingerprint256.replaceAll(":", "").toLowerCase(),
  };
}

/** A key's facts, one a line. */
export function infoLines(info: KeyInfo, certificates: readonly CertificateFacts[] = []): string[] {
  const { rotationPeriod, hsm } = info;
  const rows: Cell[][] = [
    ["Name", info.name],
    ["URI", info.uri],
    ["Type", info.type],
    ["Version", info.version],
    ["State", info.state],
    ["Algorithms", info.algorithms.join(", ")],
    ["Hardware", hsm === undefined ? undefined : hsm ? "yes" : "no"],
    ["Created", timeOf(info.createdAt)],
    ["Updated", timeOf(info.updatedAt)],
    ["Not before", timeOf(info.notBefore)],
    ["Expires", timeOf(info.expiresAt)],
    ["Purged at", timeOf(info.purgeAt)],
    ["Rotates", rotationPeriod ? `every ${Number((rotationPeriod / 86_400).toFixed(2))} days` : undefined],
    ["Tags", pairs(info.tags)],
    ...Object.entries(info.details ?? {}),
    ...certificates.map(({ subject, expiresAt }, depth) => [
      depth === 0 ? "Certificate" : "Issuer",
      `${subject}, until ${timeOf(expiresAt)}`,
    ]),
  ];
  return table(
    undefined,
    rows.filter(([, value]) => value),
  );
}

/** Reports a change to a key: one line, or with `--json` the key's facts. */
export function reportChange(cli: Cli, verb: string, info: KeyInfo): void {
  cli.result(`${verb} ${info.uri} (${info.type}, version ${info.version})`, info);
}
