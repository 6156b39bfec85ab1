/** Starts the same call many times, and gives how many ended in each way. */
export async function outcomesOf(count: number, call: (index: number) => Promise<unknown>) {
  const outcomes: Record<string, number> = {};
  for (const result of await Promise.allSettled(Array.from({ length: count }, (_, index) => call(index)))) {
    const outcome = result.status === "fulfilled" ? "ok" : result.reason.code;
    outcomes[outcome] = (outcomes[outcome] ?? 0) + 1;
  }
  return outcomes;
}
