import type { Job } from "./engine.js";

/**
 * Offers `attempt` each enabled version that is not in `tried`, newest first, until it gives a result. Then
 * does the same for any that another process has added. Without a result, says why some may be missing.
 */
export async function searchVersions<Result>(
  { engine, name, call }: Job<unknown>,
  tried: Set<string>,
  attempt: (version: string) => Promise<Result | undefined>,
): Promise<{ result?: Result; incomplete?: string | undefined }> {
  const startedAt = performance.now();
  for (let refreshed = false; ; refreshed = true) {
    const { versions, incomplete } = await engine.cache.enabledVersions(name, call);
    for (const version of versions) {
      if (tried.has(version)) continue;
      tried.add(version);
      call.throwIfEnded();
      const result = await attempt(version);
      if (result !== undefined) return { result };
    }
    if (refreshed || !(await engine.cache.refresh(name, startedAt, call))) return { incomplete };
  }
}
