import { randomBytes } from 'node:crypto';
import { fileURLToPath } from 'node:url';
import { ikeTunnel } from '../../test/network/support/ike.js';
import { ping, startGateway, transfer } from '../../test/network/support/index.js';
import { createNetwork, PICTURE } from './network.js';
import { watchWire } from './wire.js';

const FLOOD = fileURLToPath(new URL('flood.js', import.meta.url));
const PINGS = 5;
export const FILE_BYTES = 20e6;
const FLOOD_SECONDS = 2;

export const show = (step, text) => console.log(`${step.padEnd(8)}${text}`);
export const megabytes = (bytes) => `${Math.round(bytes / 1e6)} MB`;

async function showTunnel(nodes) {
  const psk = randomBytes(32).toString('base64');
  const start = (end, when) => {
    const keys = { psk, esp: 'aes128gcm16', encap: 'udp', start: when };
    return startGateway(nodes[end], { tunnels: { lab: ikeTunnel(nodes, end, keys) } });
  };
  await start('p', 'wait');
  const { ike, children } = await (await start('g', 'now')).until('up');
  show('Tunnel', `up: IKEv2 with ${ike}, ESP in UDP with ${children[0].esp}`);
}

async function showPing({ a, b }) {
  const { sent, received, averageMs, output } = await ping(a, b.address[4], { count: PINGS });
  if (received < PINGS) throw new Error(`B did not answer A's pings:\n${output}`);
  show('Ping', `A to B: ${received} of ${sent} answered, ${averageMs.toFixed(1)} ms on average`);
}

async function showTransfer({ a, b }) {
  const { sent, received } = await transfer(a, b, b.address[4], { bytes: FILE_BYTES });
  if (received.sha256 !== sent.sha256) throw new Error('B did not receive what A sent.');
  show('Data', `${megabytes(received.bytes)} of random bytes arrived with the same SHA-256`);
  return received.bytes;
}

async function showSpeed({ a, b }) {
  await a
    .spawn([process.execPath, FLOOD, 'send', a.address[4], FLOOD_SECONDS])
    .waitFor(/listening/);
  const report = await b.run([process.execPath, FLOOD, 'receive', a.address[4]]);
  const { bytes, seconds } = JSON.parse(report);
  const megabitsPerSecond = Math.round((bytes * 8) / seconds / 1e6);
  show(
    'Speed',
    `${megabitsPerSecond} Mbit/s over TCP (${megabytes(bytes)} in ${seconds.toFixed(1)} s)`,
  );
  return bytes;
}

function showWire({ espBytes, ikeFrames, arpFrames, otherFrames }, deliveredBytes) {
  if (otherFrames > 0)
    throw new Error(`The wire carried ${otherFrames} frames that were neither ESP nor IKE.`);
  if (espBytes < deliveredBytes) throw new Error('More data arrived than the wire carried as ESP.');
  show(
    'Wire',
    `between G and P: ${megabytes(espBytes)} of ESP, ${ikeFrames} IKE and ${arpFrames} ARP frames and nothing else`,
  );
}

/** Prints a line for each step, and throws if one does not do what that line would say. */
export async function runSteps(lab) {
  const nodes = await createNetwork(lab);
  const { g, p } = nodes;
  const namespaces = process.getuid() === 0 ? '' : ', inside a user namespace';
  console.log(`\nFour network namespaces on this machine${namespaces}:\n${PICTURE}`);

  const readWire = await watchWire([
    { node: g, device: 'to-p' },
    { node: p, device: 'to-g' },
  ]);
  await showTunnel(nodes);
  await showPing(nodes);
  const deliveredBytes = (await showTransfer(nodes)) + (await showSpeed(nodes));
  showWire(await readWire(), deliveredBytes);
}
