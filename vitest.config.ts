import { defineConfig } from "vitest/config";

const shared = {
  globalSetup: ["test/support/build-once.ts"],
  setupFiles: ["test/support/isolate-environment.ts"],
  testTimeout: 120_000,
  hookTimeout: 180_000,
};

export default defineConfig({
  test: {
    maxWorkers: 2,
    projects: [
      {
        test: {
          ...shared,
          name: "unit",
          include: ["test/**/*.test.ts"],
          exclude: ["test/interop/**", "test/package/**"],
        },
      },
      { test: { ...shared, name: "package", include: ["test/package/**/*.test.ts"] } },
      { test: { ...shared, name: "interop", include: ["test/interop/**/*.test.ts"] } },
    ],
  },
});
