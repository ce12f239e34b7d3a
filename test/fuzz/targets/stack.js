// Packets for `stack: userspace`, and DNS replies. The first byte of each part says whether its
// checksums are put right, so that mutations get past them.
import assert from 'node:assert';
import { encode } from 'dns-packet';
import { addressesIn, readReply } from '#gateway/stack/dns.js';
import { isAddress } from '#ipsec/ip/address.js';
import { TestStack } from '../../gateway/stack/support.js';
import { joinParts, partsOf, prefixed } from '../support/input.js';

const QUESTION = { id: 7, name: 'a.test', type: 'A' };

export function seeds() {
  const answers = [
    { type: 'CNAME', name: 'a.test', data: 'b.test', ttl: 9 },
    { type: 'A', name: 'b.test', data: '10.2.0.2', ttl: 5 },
  ];
  const reply = encode({ type: 'response', id: 7, questions: [QUESTION], answers });
  const exchanges = [4, 6].flatMap((family) => {
    const peer = new TestStack(family, { isPeer: true, mtu: 1280 });
    const socket = peer.stack.udp.open({});
    for (const [size, port] of [
      [9, 7],
      [9, 8],
      [2000, 7],
    ])
      socket.send(Buffer.alloc(size), { path: peer.path, port });
    const [, refused] = peer.sent;
    const other = new TestStack(family);
    other.input(refused);
    return [peer.sent, other.sent, [peer.echoRequest(20)]];
  });
  return [
    reply,
    ...exchanges.map((packets) => joinParts(...packets.map((one) => prefixed([1], one)))),
  ];
}

export function fuzz(input) {
  const reply = readReply(input, QUESTION);
  if (reply) assert(addressesIn(reply, 'a.test', 'A').addresses.every(isAddress));

  const host = new TestStack(4);
  const socket = host.stack.udp.open(
    { onDatagram: (data, from) => socket.send(data, from) },
    { port: 7 },
  );
  for (const part of partsOf(input)) host.input(part.subarray(1), { repair: part[0] % 2 === 1 });
  assert(host.isPoolFull, 'the pool has every packet back');
  const judge = new TestStack(4);
  for (const packet of host.sent) judge.input(packet);
  assert(judge.drops.bad_checksum + judge.drops.malformed === 0, 'what it sends is sound');
}
