// Plays many clients of a pool: `clients.js FILE`, with a tunnel for each. They do all of IKE, and
// have no devices and no packets. It starts them at a line on standard input, and prints a line
// when all are connected.
import { randomFillSync, randomInt } from 'node:crypto';
import { createSocket } from 'node:dgram';
import { once } from 'node:events';
import { loadConfig } from '#config/load.js';
import { attachDrivers, DRIVER_NAMES } from '#drivers/index.js';
import { Ike } from '#ipsec/ike/ike.js';
import { Framework } from '#ocf/framework.js';
import { PKI } from '../../ipsec/pki/support.js';

const AT_ONCE = 32;
const TICK_MS = 50;
const { tunnels } = loadConfig(process.argv[2], process.env, DRIVER_NAMES).config;
const [{ local }] = tunnels;
const sockets = new Map([500, 4500].map((port) => [port, createSocket('udp4').bind(port)]));
const crypto = new Framework();
attachDrivers(crypto, ['software']);

let [started, connected] = [0, 0];
const ignore = () => {};
const log = (level, message) => ['warn', 'error'].includes(level) && console.error(message);
const keying = {
  ...{ releaseSpi: ignore, deactivate: ignore, remove: ignore, move: ignore, whenApplied: ignore },
  reserveSpi: () => randomInt(256, 2 ** 32),
  install: () => ({ packetsIn: 0, packetsOut: 0, bytesIn: 0, bytesOut: 0 }),
  activate: onConnected,
};
const ike = new Ike({
  ...{ keying, crypto, pki: PKI, fillRandom: randomFillSync, log },
  send: ({ bytes, local, remote }) =>
    sockets.get(local.port).send(bytes, remote.port, remote.address),
});
for (const [port, socket] of sockets)
  socket.on('message', (bytes, remote) =>
    ike.receive({ bytes, local: { address: local, port }, remote }),
  );

const selectorsOf = (child) => ({ local: child.localSubnets, remote: child.remoteSubnets });
const host = {
  selectorsOf,
  policyOf: selectorsOf,
  pathMtu: () => 1500,
  onRetry: ignore,
  onChange: ignore,
  log,
};
const tick = () => ike.tick(performance.now(), Date.now());

function startNext() {
  if (started === tunnels.length) return;
  const { name, remote, keying } = tunnels[started++];
  ike.add({ name, remote, ...keying }, host).setRoute({ local, remote });
}

function onConnected() {
  if (++connected === tunnels.length) console.log('all are connected');
  setImmediate(startNext);
}

console.log('ready');
await once(process.stdin, 'data');
tick();
setInterval(tick, TICK_MS);
for (let count = 0; count < AT_ONCE; count++) startNext();
