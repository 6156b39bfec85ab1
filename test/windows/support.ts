import { expect, onTestFinished } from "vitest";
import { type Installed, startWindowsFake } from "../fakes/windows/index.js";

export const MY = "windows://CurrentUser/MY";

/** A personal store for one test, which fails if it leaves a handle open or misuses one. */
export function fakeStore(personal: Installed[], others: Record<string, Installed[]> = {}) {
  const fake = startWindowsFake({ "CurrentUser/MY": personal, ...others });
  onTestFinished(async () => {
    await fake.close();
    expect([[...fake.handles].map(({ kind }) => kind), fake.misuses]).toEqual([[], []]);
  });
  return fake;
}
