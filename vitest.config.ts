import { defineConfig } from "vitest/config";

const shared = {
  globalSetup: ["test/support/build-once.ts"],
  setupFiles: ["test/support/isolate-environment.ts"],
  testTimeout: 120_000,
  hookTimeout: 180_000,
};

/** These need more than Node, or more time, and each has its own script. */
const APART = ["interop", "package", "soak"];

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      {
        test: {
          ...shared,
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: APART.map((name) => `test/${name}/**`),
        },
      },
      ...APART.map((name) => ({ test: { ...shared, name, include: [`test/${name}/**/*.test.ts`] } })),
    ],
  },
});
