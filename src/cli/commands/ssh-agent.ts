import { once } from "node:events";
import { constants } from "node:os";
import { fileError } from "../../core/files.js";
import { defineCommand, type Operands } from "../command.js";
import type { Cli } from "../context.js";
import { KEYS } from "../flags.js";
import { isTerminal } from "../stdio.js";

/** `keyhinge ssh-agent`. */
export const sshAgent = defineCommand({
  summary: "Serve keys to ssh, sftp, git and ssh-keygen",
  operands: "[-- COMMAND...]",
  flags: {
    key: KEYS,
    socket: { value: "PATH", help: "Where to listen; on Windows a named pipe (default a new one)" },
  },
  details:
    "With a command, it runs that with SSH_AUTH_SOCK set and exits with its status. Without one, it prints the setting and serves until it is stopped.",
  examples: [
    "keyhinge ssh-agent --key awskms:///alias/deploy -- ssh deploy@host",
    "keyhinge ssh-agent --key hashivault://commits --socket ~/.ssh/keyhinge.sock",
  ],
  async run(cli, command, flags) {
    cli.progress.stop();
    const { startSshAgent } = await import("../../formats/ssh/index.js");
    const onError = (error: Error): void => cli.warn(error.message);
    const agent = await startSshAgent(await cli.keys(flags.key), { socket: flags.socket, onError });
    try {
      if (command.length > 0) cli.status = await runWithAgent(cli, command, agent.socket);
      else await serveUntilStopped(cli, agent.socket);
    } finally {
      await agent.close();
    }
  },
});

function serveUntilStopped(cli: Cli, socket: string): Promise<unknown> {
  return new Promise((resolve) => {
    cli.onSignal = resolve;
    const setting =
      process.platform === "win32"
        ? `$env:SSH_AUTH_SOCK = '${socket.replaceAll("'", "''")}'`
        : `SSH_AUTH_SOCK='${socket.replaceAll("'", "'\\''")}'; export SSH_AUTH_SOCK;`;
    cli.result(setting, { socket, pid: process.pid });
  });
}

async function runWithAgent(cli: Cli, [program, ...args]: Operands, socket: string): Promise<number> {
  const { spawn } = await import("node:child_process");
  // SSH_AGENT_PID would belong to another agent, which `ssh-agent -k` would then end.
  const env = { ...process.env, SSH_AUTH_SOCK: socket, SSH_AGENT_PID: undefined };
  try {
    const child = spawn(program, args, { env, stdio: "inherit" });
    cli.onSignal = (signal) => {
      // A terminal has sent Ctrl-C to the command as well.
      if (signal !== "SIGINT" || !isTerminal(0)) child.kill(signal);
    };
    const [status, signal] = await once(child, "exit");
    return status ?? 128 + constants.signals[signal as NodeJS.Signals];
  } catch (error) {
    throw fileError(error, "run", program);
  }
}
