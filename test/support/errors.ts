import { expect } from "vitest";
import { KeyhingeError } from "../../src/index.js";

/** The error of a call that must fail with this code. */
export async function failsWith(code: string, work: Promise<unknown>) {
  const error = await work.then(
    () => expect.unreachable(`the call succeeded, and should have failed with ${code}`),
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(KeyhingeError);
  expect(error.code, error.message).toBe(code);
  return error as KeyhingeError;
}
