import { createServer, type Socket } from "node:net";
import type { Key } from "../../core/api.js";
import { wrongType } from "../../core/bytes.js";
import { KeyhingeError } from "../../core/errors.js";
import { checkOptionNames } from "../../core/options.js";
import { sshString } from "../../keydata/ssh-wire.js";
import { keysOf } from "../key-arguments.js";
import { listenPrivately } from "./private-socket.js";
import { MAX_MESSAGE_BYTES, Responder } from "./requests.js";

const MAX_CONNECTIONS = 1024;

/** Options of {@link startSshAgent}. */
export interface SshAgentOptions {
  /** The path of the socket, or on Windows of the pipe. By default a new one. */
  socket?: string;
  /** The deadline of each call on a key, in milliseconds. */
  timeout?: number;
  /** Told why a request failed, since the protocol cannot tell the client. */
  onError?: (error: KeyhingeError) => void;
}

/** A running agent. It keeps the process alive until it is closed. */
export interface SshAgent {
  /** The value for `SSH_AUTH_SOCK`. */
  readonly socket: string;
  /** Drops its clients and removes the socket. The keys stay open. */
  close(): Promise<void>;
  [Symbol.asyncDispose](): Promise<void>;
}

/**
 * Serves every enabled version of `keys` to SSH clients, on a socket that only this user can reach.
 *
 * @example
 * const agent = await startSshAgent(key);
 * spawn("ssh", ["deploy@host"], { env: { ...process.env, SSH_AUTH_SOCK: agent.socket } });
 */
export async function startSshAgent(
  keys: Key | readonly Key[],
  options: SshAgentOptions = {},
): Promise<SshAgent> {
  checkOptionNames(options, ["socket", "timeout", "onError"]);
  const { socket: wanted, timeout, onError } = options;
  if (wanted !== undefined && (typeof wanted !== "string" || wanted === ""))
    throw wrongType("socket", "a path", wanted);
  const served = keysOf(keys);
  if (served.length === 0)
    throw new KeyhingeError("INVALID_ARGUMENT", "No key was given. Pass at least one.");
  const ended = new AbortController();
  const responder = new Responder(served, { timeout, signal: ended.signal }, (error) => {
    if (!ended.signal.aborted) onError?.(error);
  });
  await responder.check();

  const clients = new Set<Socket>();
  // A client may close its side as soon as it has asked, and still wait for the reply.
  const server = createServer({ allowHalfOpen: true }, (client) => {
    clients.add(client);
    client.on("error", () => {}).on("close", () => clients.delete(client));
    serve(client, responder).then(
      () => client.destroySoon(),
      () => client.destroy(),
    );
  });
  server.maxConnections = MAX_CONNECTIONS;
  const { path, remove } = await listenPrivately(server, wanted);
  server.on("error", (cause) => {
    onError?.(
      new KeyhingeError(
        "UNAVAILABLE",
        "The agent could not accept a client. Check the limit on open files.",
        { cause },
      ),
    );
  });

  let closing: Promise<void> | undefined;
  const shutDown = async (): Promise<void> => {
    ended.abort();
    await remove();
    for (const client of clients) client.destroy();
    await new Promise((resolve) => server.close(resolve));
  };
  const close = (): Promise<void> => (closing ??= shutDown());
  return { socket: path, close, [Symbol.asyncDispose]: close };
}

/** One request at a time, and each reply written before the next is read, so a client cannot pile up work. */
async function serve(client: Socket, responder: Responder): Promise<void> {
  for await (const request of messagesOf(client)) {
    const reply = sshString(await responder.answer(request));
    await new Promise((resolve) => client.write(reply, resolve));
  }
}

/** Ends at a length past the limit, after which no boundary can be found. */
async function* messagesOf(client: Socket): AsyncGenerator<Buffer> {
  let parts: Buffer[] = [];
  let size = 0;
  let length: number | undefined;
  for await (const chunk of client as AsyncIterable<Buffer>) {
    parts.push(chunk);
    size += chunk.length;
    while (size >= (length ?? 4)) {
      const bytes = parts.length === 1 ? (parts[0] as Buffer) : Buffer.concat(parts);
      const field = bytes.subarray(0, length ?? 4);
      parts = [bytes.subarray(field.length)];
      size -= field.length;
      if (length !== undefined) yield field;
      length = length === undefined ? field.readUInt32BE() : undefined;
      if ((length ?? 0) > MAX_MESSAGE_BYTES) return;
    }
  }
}
