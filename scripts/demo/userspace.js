// The demo where no namespace can be made: two gateways with `stack: userspace`, on loopback.
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import { Readable } from 'node:stream';
import { text } from 'node:stream/consumers';
import { openTunnel } from 'espgate/tunnel';
import { FILE_BYTES, megabytes, show } from './steps.js';

const [A, B] = ['10.1.0.2', '10.2.0.2'];
const PORT = 5001;
const CHUNK_BYTES = 250_000;

/** Each answers a stream with its hash. */
function serveHashes(tunnel) {
  tunnel.listen({ port: PORT, allowHalfOpen: true }, (socket) => {
    const hash = createHash('sha256');
    socket
      .on('data', (chunk) => hash.update(chunk))
      .on('end', () => socket.end(hash.digest('hex')));
    socket.on('error', () => {});
  });
}

async function showTransfer(tunnel) {
  const chunks = Array.from({ length: FILE_BYTES / CHUNK_BYTES }, () => randomBytes(CHUNK_BYTES));
  const sha256 = createHash('sha256').update(Buffer.concat(chunks)).digest('hex');
  const startMs = performance.now();
  const answer = await text(Readable.from(chunks).pipe(tunnel.connect(PORT, B)));
  if (answer !== sha256) throw new Error('B did not receive what A sent.');
  const speed = Math.round((FILE_BYTES * 8) / (performance.now() - startMs) / 1000);
  show('Data', `${megabytes(FILE_BYTES)} of random bytes arrived with the same SHA-256`);
  show('Speed', `${speed} Mbit/s over TCP, with both ends on one thread and no warm-up`);
  const { bytes_out: bytes, packets_out: packets } = (await tunnel.status()).tunnels[0];
  show('Wire', `A encrypted ${megabytes(bytes)} in ${packets} ESP packets`);
}

async function showRefusal(tunnel) {
  const [{ code, message }] = await once(tunnel.connect(PORT, '10.3.0.2'), 'error');
  if (code !== 'ENETUNREACH') throw new Error(message);
  show('Closed', message);
}

export async function runWithoutPrivileges() {
  console.log(
    `\nTwo gateways in this process, A (${A}) and B (${B}), joined by UDP on loopback:\n`,
  );
  const psk = randomBytes(32);
  const end = (own, far, remote) =>
    openTunnel({
      remote,
      psk,
      local_id: own,
      remote_id: far,
      local_subnets: own,
      remote_subnets: far,
    });
  const b = await end(B, A, 'any');
  const a = await end(A, B, '127.0.0.1');
  const [{ ike, children }] = (await a.status()).tunnels;
  show('Tunnel', `up: IKEv2 with ${ike}, ESP in UDP with ${children[0].esp}`);
  serveHashes(b);
  await showTransfer(a);
  await showRefusal(a);
  await Promise.all([a.close(), b.close()]);
}
