import { readFileSync } from "node:fs";
import { sharedData } from "../support/files.js";

/** The host that stands in for the real vault's. */
export const RECORDED_HOST = "recorded.vault.invalid";

export interface Exchange {
  method: string;
  path: string;
  status: number;
  body: any;
}

/** The replies that the real service gave in one test of Microsoft's C++ SDK. */
export const recording = (name: string): Exchange[] =>
  JSON.parse(readFileSync(sharedData("azure-recordings", `${name}.json`), "utf8"));
