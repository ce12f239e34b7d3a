// Small servers on every address: HTTP on 8000, echo on TCP and UDP 7000, and on 7001 one that never reads.
import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import http from 'node:http';
import net from 'node:net';

const BACKLOG = 8192;

const web = http.createServer(async (request, response) => {
  const hash = createHash('sha256');
  for await (const chunk of request) hash.update(chunk);
  const { url, headers, socket } = request;
  const from = socket.remoteAddress.replace('::ffff:', '');
  response.end(JSON.stringify({ from, url, headers, sha256: hash.digest('hex') }));
});
const echo = net.createServer({ allowHalfOpen: true }, (client) => {
  client.on('error', ({ code }) => console.log(code)).pipe(client);
});
const deaf = net.createServer({ pauseOnConnect: true }, (client) => client.on('error', () => {}));
const udp = createSocket('udp6').on('message', (data, { port, address }) =>
  udp.send(data, port, address),
);

const servers = [
  web.listen(8000),
  echo.listen({ port: 7000, backlog: BACKLOG }),
  deaf.listen(7001),
  udp.bind(7000),
];
await Promise.all(servers.map((server) => once(server, 'listening')));
console.log('listening');
