import { networkInterfaces } from "node:os";
import { afterEach, expect, test, vi } from "vitest";
import { freePort, listening, startServer } from "./support/server.js";
import { toolsMissing } from "./support/tools.js";

afterEach(() => vi.unstubAllEnvs());

test("loopback is the only network", () => {
  expect(Object.keys(networkInterfaces())).toEqual(["lo"]);
});

test("a server is awaited, and gone once closed", async () => {
  const port = await freePort();
  const server = await startServer({
    command: process.execPath,
    args: ["-e", `setTimeout(() => net.createServer().listen(${port}, "127.0.0.1"), 300)`],
    ready: () => listening(port),
  });
  await listening(port);
  await server.close();
  await expect(listening(port)).rejects.toMatchObject({ code: "ECONNREFUSED" });
});

test("a server that dies is reported with its output", async () => {
  const args = ["-c", "echo no such setting; exit 1"];
  await expect(startServer({ command: "sh", args, ready: () => false })).rejects.toThrow(
    /exited.*no such setting/s,
  );
});

test("a missing tool fails in CI, and is announced elsewhere", () => {
  vi.stubEnv("CI", "true");
  expect(toolsMissing("sh", process.execPath)).toBe(false);
  expect(() => toolsMissing("sh", "no-such-tool")).toThrow("Not installed: no-such-tool.");
  vi.stubEnv("CI", "");
  const warn = vi.spyOn(console, "warn").mockImplementation(() => {});
  expect(toolsMissing("no-such-tool")).toBe(true);
  expect(warn).toHaveBeenCalledOnce();
  warn.mockRestore();
});
