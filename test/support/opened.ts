import { afterEach, vi } from "vitest";
import { type KeyProvider, openProvider } from "../../src/index.js";

const opened: KeyProvider[] = [];
afterEach(async () => {
  vi.unstubAllEnvs();
  await Promise.all(opened.splice(0).map((provider) => provider.close()));
});

/** Opens a provider that is closed when the test ends. */
export async function openForTest(uri: string, options: object = {}) {
  const provider = await openProvider(uri, options);
  opened.push(provider);
  return provider;
}

/** Sets environment variables until the test ends. */
export function setEnvironment(variables: Record<string, string>) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
}
