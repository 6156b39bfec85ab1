// A socket that only its owner can reach, from its first moment.
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { chmod, link, lstat, mkdtemp, rm } from "node:fs/promises";
import { connect, type Server } from "node:net";
import { tmpdir } from "node:os";
import { dirname, join, resolve } from "node:path";
import { KeyhingeError } from "../../core/errors.js";
import { fileError, systemCodeOf } from "../../core/files.js";
import { quote } from "../../core/text.js";

const PIPE_PREFIX = "\\\\.\\pipe\\";

/** Where a server listens, and how to take that name away again. */
export interface Listening {
  readonly path: string;
  remove(): Promise<void>;
}

/** Listens at `wanted`, or else at a new name. Only a socket that nobody listens on is ever replaced. */
export async function listenPrivately(server: Server, wanted: string | undefined): Promise<Listening> {
  try {
    if (process.platform === "win32") return await listenOnPipe(server, wanted);
    return await (wanted === undefined
      ? listenInNewFolder(server, tmpdir())
      : listenAt(server, resolve(wanted)));
  } catch (error) {
    server.close();
    const path = wanted ?? tmpdir();
    throw ["EEXIST", "EADDRINUSE"].includes(systemCodeOf(error) ?? "")
      ? new KeyhingeError(
          "ALREADY_EXISTS",
          `${quote(path)} is in use, by a file or a running agent. Choose another socket.`,
        )
      : fileError(error, "listen on", path);
  }
}

async function listenOnPipe(server: Server, wanted: string | undefined): Promise<Listening> {
  const path = wanted?.replaceAll("/", "\\") ?? `${PIPE_PREFIX}keyhinge-${randomBytes(16).toString("hex")}`;
  if (!path.startsWith(PIPE_PREFIX))
    throw new KeyhingeError(
      "INVALID_ARGUMENT",
      `On Windows the socket is a named pipe. Use ${PIPE_PREFIX}NAME.`,
    );
  await once(server.listen(path), "listening");
  return { path, remove: async () => {} };
}

async function listenInNewFolder(server: Server, parent: string): Promise<Listening> {
  checkLength(resolve(parent, ".khXXXXXX", "s"), parent);
  const folder = await mkdtemp(resolve(parent, ".kh"));
  const path = join(folder, "s");
  const remove = (): Promise<void> => rm(folder, { recursive: true, force: true });
  try {
    await once(server.listen(path), "listening");
    await chmod(path, 0o600);
  } catch (error) {
    await remove();
    throw error;
  }
  return { path, remove };
}

/** A socket is born with the process's umask, so it is made in a closed folder and then linked into place. */
async function listenAt(server: Server, path: string): Promise<Listening> {
  checkLength(path, path);
  const hidden = await listenInNewFolder(server, dirname(path));
  try {
    if (await isAbandoned(path)) await rm(path, { force: true });
    await link(hidden.path, path);
  } finally {
    await hidden.remove();
  }
  const { ino } = await lstat(path, { bigint: true });
  const remove = async (): Promise<void> => {
    // Somebody may have deleted ours and started another agent there.
    const now = await lstat(path, { bigint: true }).catch(() => undefined);
    if (now?.ino === ino) await rm(path, { force: true });
  };
  return { path, remove };
}

async function isAbandoned(path: string): Promise<boolean> {
  if (!(await lstat(path).catch(() => undefined))?.isSocket()) return false;
  const probe = connect(path);
  try {
    await once(probe, "connect");
    return false;
  } catch (error) {
    return systemCodeOf(error) === "ECONNREFUSED";
  } finally {
    probe.destroy();
  }
}

/** Node would cut a longer path short, and listen somewhere else. */
function checkLength(path: string, shown: string): void {
  const limit = process.platform === "linux" ? 107 : 103;
  if (Buffer.byteLength(path) <= limit) return;
  throw new KeyhingeError(
    "INVALID_ARGUMENT",
    `${quote(shown)} is too long for a socket, whose path may have ${limit} bytes. Choose a shorter one.`,
  );
}
