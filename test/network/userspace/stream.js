// stream.js [SETTINGS]: keeps one connection to the echo server busy, and checks what comes back.
// It goes by the forwarded port, or by espgate/tunnel if there are settings. It answers each line
// of input once new data has made the round trip, and ends with its input.
import { strictEqual } from 'node:assert';
import { createHash, randomBytes } from 'node:crypto';
import { once } from 'node:events';
import net from 'node:net';
import { createInterface } from 'node:readline';
import { deserialize } from 'node:v8';
import { openTunnel } from 'espgate/tunnel';

const CHUNK_BYTES = 8192;
const INTERVAL_MS = 10;

const [, , settings] = process.argv;
const tunnel = settings && (await openTunnel(deserialize(Buffer.from(settings, 'base64'))));
const socket = tunnel ? tunnel.connect(7000, '10.2.0.2') : net.connect(7000, '127.0.0.1');

const [sent, echoed] = [createHash('sha256'), createHash('sha256')];
let [sentBytes, echoedBytes] = [0, 0];
const timer = setInterval(() => {
  if (socket.writableNeedDrain) return;
  const chunk = randomBytes(CHUNK_BYTES);
  sent.update(chunk);
  sentBytes += chunk.length;
  socket.write(chunk);
}, INTERVAL_MS);
socket.on('data', (chunk) => {
  echoed.update(chunk);
  echoedBytes += chunk.length;
});

for await (const line of createInterface(process.stdin)) {
  const mark = sentBytes;
  while (echoedBytes <= mark) await once(socket, 'data');
  console.log(line);
}
clearInterval(timer);
await once(socket.end(), 'end');
strictEqual(echoed.digest('hex'), sent.digest('hex'));
await tunnel?.close();
