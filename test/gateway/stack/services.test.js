// The proxies and streams on a stack in memory, whose peer is played by hand.
import dns from 'node:dns/promises';
import { once } from 'node:events';
import { syncBuiltinESMExports } from 'node:module';
import { connect, createServer } from 'node:net';
import { Duplex } from 'node:stream';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { Link } from '#gateway/stack/link/link.js';
import { Network } from '#gateway/stack/network.js';
import { Routes } from '#gateway/stack/routes.js';
import { splice } from '#gateway/stack/services/service.js';
import { Services } from '#gateway/stack/services/services.js';
import { TunnelSocket } from '#gateway/stack/socket.js';
import { ACK, RST, Script, SYN } from './tcp/support/world.js';

const HOST = '127.0.0.1';
const QUIET = { error() {}, warn() {}, info() {} };
const socksRequest = (command) => Buffer.of(5, 1, 0, 5, command, 0, 1, 10, 0, 0, 2, 0, 80);

async function listen(server) {
  await once(server.listen(0, HOST), 'listening');
  return server.address().port;
}

/** Starts a proxy whose connections are those that `socket` makes. */
async function startProxy(t, kind, socket) {
  const probe = createServer();
  const port = await listen(probe);
  await once(probe.close(), 'close');
  const services = new Services({ socket }, QUIET);
  const proxy = { [kind]: { host: HOST, port } };
  await services.change({ forward: [], expose: [], proxy }, async () => undefined);
  t.teardown(() => services.close());
  return { services, client: () => connect(port, HOST).on('error', () => undefined) };
}

/** A far end that gives this answer to any request. */
function answering(answer) {
  const far = new Duplex({
    read() {},
    write(chunk, _, done) {
      if (chunk.includes('\r\n\r\n')) setImmediate(() => far.push(answer));
      done();
    },
  });
  return { connect: () => far };
}

t.test('SOCKS passes on a reset that comes together with the SYN-ACK', async (t) => {
  const script = new Script();
  const dial = async (_host, _port, handler) => {
    setImmediate(() => {
      script.wait();
      script.endpoint.receive(script.packet({ seq: -1, flags: SYN | ACK }));
      script.send({ flags: RST });
    });
    const connection = script.tcp.connect(script.world.path, script.ports.peers, handler);
    script.ports.ours = connection.localPort;
    return connection;
  };
  const { client } = await startProxy(t, 'socks', (isHalf) => new TunnelSocket(dial, isHalf));
  const near = client();
  near.resume().write(socksRequest(1));
  await new Promise((resolve) => near.on('close', resolve));
  t.equal(script.tcp.size, 0);
});

t.test('the HTTP proxy answers whatever fields a request or its answer has', async (t) => {
  let answer;
  const { client } = await startProxy(t, 'http', () => answering(answer));
  const statusOf = async (ours, theirs, status = '200 OK') => {
    answer = `HTTP/1.1 ${status}\r\n${theirs}\r\nContent-Length: 0\r\n\r\n`;
    const near = client();
    near.write(`GET http://a/ HTTP/1.1\r\nHost: a\r\nConnection: close\r\n${ours}\r\n\r\n`);
    return (await text(near)).split(' ')[1];
  };
  for (const field of ['Trailer: a', '__proto__: a', 'constructor: a']) {
    t.equal(await statusOf(field, 'a: b'), '200', `${field} in the request`);
    t.equal(await statusOf('a: b', field), '200', `${field} in the answer`);
  }
  const upgrade = 'Connection: upgrade\r\nUpgrade: a';
  t.equal(await statusOf('a: b', upgrade, '101 Switching Protocols'), '502');
});

t.test('closing ends the clients of a proxy, also after a reload has removed it', async (t) => {
  const { services, client } = await startProxy(t, 'socks');
  const near = client();
  near.write(socksRequest(3));
  for (let bytes = 0; bytes < 12;) bytes += (await once(near, 'data'))[0].length;
  await services.change({ forward: [], expose: [], proxy: {} }, async () => undefined);
  services.close();
  await t.resolves(new Promise((resolve) => near.on('close', resolve)));
});

t.test('a reset just after the end of data still closes the socket of the host', async (t) => {
  const server = createServer({ allowHalfOpen: true });
  const client = connect({ port: await listen(server), host: HOST, allowHalfOpen: true });
  const [near] = await once(server, 'connection');
  server.close();
  const far = new TunnelSocket(undefined, true);
  splice(near, far);
  far.once('end', () => process.nextTick(() => far.destroy(new Error('reset')))).push(null);
  await t.resolves(new Promise((resolve) => near.on('close', resolve)));
  client.destroy();
});

t.test('until the tunnels are known, no name goes to the resolver of the host', async (t) => {
  const gateway = { running: false, config: { userspace: { dns: [] } } };
  const network = new Network(gateway, {}, new Routes(gateway));
  const lookups = t.capture(dns, 'lookup', async () => [{ address: '10.0.0.2' }]);
  syncBuiltinESMExports();
  await t.rejects(network.find(6, 'inside.test', 80), { code: 'ENETDOWN' });
  t.same(lookups(), []);
});

t.test("TCP's timers go on after the last interface has been replaced", async (t) => {
  const link = new Link(() => ({ id: 1, mtu: 1400 }));
  const { tcp } = link.stack;
  const path = { local: Uint8Array.of(10, 0, 0, 1), remote: Uint8Array.of(10, 0, 0, 2) };
  const settle = async () => {
    for (let count = 0; count < 4; count++) await new Promise(setImmediate);
  };
  let rings = link.open({ id: 1 });
  tcp.connect(path, 80, { onClose() {} });
  await settle();
  tcp.abortAll('ECONNABORTED');
  link.close(rings);
  await settle();

  rings = link.open({ id: 1 });
  tcp.connect(path, 80, { onClose() {} });
  await settle();
  await new Promise((resolve) => (tcp.run = resolve));
  link.close(rings);
  t.pass('it was woken to repeat the SYN');
});
