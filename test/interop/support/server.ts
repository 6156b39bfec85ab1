import { spawn } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, connect, createServer } from "node:net";
import { networkInterfaces } from "node:os";
import { setTimeout as sleep } from "node:timers/promises";

const START_TIMEOUT = 170_000;
const KEPT_OUTPUT = 16_384;

/** A loopback port that was free a moment ago. */
export async function freePort() {
  const server = createServer().listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address() as AddressInfo;
  await new Promise((resolve) => server.close(resolve));
  return port;
}

/** Resolves if something listens on this loopback port. */
export async function listening(port: number) {
  const socket = connect(port, "127.0.0.1");
  await once(socket, "connect");
  socket.destroy();
}

/**
 * Starts a server, and waits until `ready` neither throws nor gives `false`. `close` ends it with all its
 * children. `env` is added to this process's environment.
 */
export async function startServer(settings: {
  command: string;
  args?: string[];
  env?: Record<string, string>;
  cwd?: string;
  ready: () => unknown;
}) {
  const { command, args = [], env, cwd, ready } = settings;
  // Some servers listen on every interface, or call home, whatever they are told.
  if (Object.values(networkInterfaces()).some((addresses) => addresses?.some((each) => !each.internal))) {
    throw new Error(
      `${command} may only run where loopback is the only network. Use "npm run test:interop".`,
    );
  }
  const child = spawn(command, args, {
    cwd,
    env: { ...process.env, ...env },
    stdio: ["ignore", "pipe", "pipe"],
    detached: true,
  });
  await once(child, "spawn");
  let output = "";
  for (const stream of [child.stdout, child.stderr]) {
    stream.setEncoding("utf8").on("data", (text) => {
      output = (output + text).slice(-KEPT_OUTPUT);
    });
  }

  const exited = once(child, "exit");
  const running = () => child.exitCode === null && child.signalCode === null;
  const kill = () => running() && process.kill(-child.pid!, "SIGKILL");
  // The server has its own process group, which Ctrl-C does not reach.
  const killAndExit = () => process.exit(1);
  process.on("exit", kill).on("SIGINT", killAndExit).on("SIGTERM", killAndExit);
  async function close() {
    process.off("exit", kill).off("SIGINT", killAndExit).off("SIGTERM", killAndExit);
    kill();
    await exited;
  }

  let cause;
  for (const giveUpAt = Date.now() + START_TIMEOUT; running() && Date.now() < giveUpAt; await sleep(150)) {
    try {
      if ((await ready()) !== false) return { close, output: () => output };
    } catch (error) {
      cause = error;
    }
  }
  const outcome = running() ? "did not become ready" : "exited";
  await close();
  throw new Error(`${command} ${outcome}. Its last output:\n${output}`, { cause });
}
