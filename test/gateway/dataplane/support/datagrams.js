// Prints the SHA-256 of each datagram that reaches port 9.
import { createHash } from 'node:crypto';
import { createSocket } from 'node:dgram';

createSocket({ type: 'udp6', recvBufferSize: 2 ** 20 })
  .on('message', (bytes) => console.log(createHash('sha256').update(bytes).digest('hex')))
  .bind(9, () => console.error('ready'));
