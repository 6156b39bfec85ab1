import { once } from "node:events";
import { createServer, request } from "node:http";
import { type AddressInfo, connect, type Socket } from "node:net";

/** An HTTP proxy to loopback servers alone. `seen` lists the host and port of each tunnel or request. */
export async function startProxy({ login = "" } = {}) {
  const seen: string[] = [];
  const sockets = new Set<Socket>();
  const admits = ({ headers }, target: URL) => {
    const known = !login || headers["proxy-authorization"] === `Basic ${btoa(login)}`;
    if (known) seen.push(target.host);
    return known && ["127.0.0.1", "localhost"].includes(target.hostname);
  };
  const server = createServer((incoming, response) => {
    const target = new URL(incoming.url!);
    if (!admits(incoming, target)) return void response.writeHead(407).end();
    const onward = request(target, { method: incoming.method, headers: incoming.headers, agent: false });
    onward.on("response", (reply) => reply.pipe(response.writeHead(reply.statusCode!, reply.headers)));
    incoming.pipe(onward.on("error", () => response.destroy()));
  });
  server.on("connection", (socket) => sockets.add(socket));
  server.on("connect", (incoming, client) => {
    const target = new URL(`http://${incoming.url}`);
    if (!admits(incoming, target))
      return void client.end("HTTP/1.1 407 Refused\r\ncontent-length: 0\r\n\r\n");
    const onward = connect(Number(target.port), "127.0.0.1", () => {
      client.write("HTTP/1.1 200 OK\r\n\r\n");
      client.pipe(onward).pipe(client);
    });
    onward.on("error", () => client.destroy());
    client.on("error", () => {}).on("close", () => onward.destroy());
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`,
    seen,
    close() {
      server.close();
      for (const socket of sockets) socket.destroy();
    },
  };
}
