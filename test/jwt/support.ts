import { expect } from "vitest";
import { failsWith } from "../support/errors.js";

export const encode = (value: unknown) => Buffer.from(JSON.stringify(value)).toString("base64url");

/** The error for a token that must be refused for this reason. */
export async function refused(reason: string, work: Promise<unknown>) {
  const error: any = await failsWith("INVALID_TOKEN", work);
  expect(error.reason, error.message).toBe(reason);
  return error;
}
