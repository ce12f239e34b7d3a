// The seeds of received.c.
import { encodeFields, encodeNumber } from '#gateway/ocf/service/fields.js';
import { encodeFrame, STATUSES } from '#gateway/ocf/service/frames.js';
import { ESP, ip, NONE, udp } from '../../ipsec/support/packets.js';
import { GATEWAYS } from '../../ipsec/support/rig.js';
import { prefixed } from '../support/input.js';

const [PACKET, ERROR, REPLIES] = [0, 1, 2];
const [HOP_BY_HOP, ROUTING, DESTINATION] = [0, 43, 60];

const filler = (length) => Buffer.alloc(length, 'filler');
const extension = (type, length) => [type, prefixed([length / 8 - 1], filler(length - 2))];

/** At and past the limits on their number, and on their length for a packet and for an error. */
const CHAINS = [
  [],
  [extension(HOP_BY_HOP, 8), extension(ROUTING, 24), extension(DESTINATION, 16)],
  ...[8, 9].map((count) => Array(count).fill(extension(DESTINATION, 8))),
  ...[640, 648, 864, 872].map((length) => [extension(DESTINATION, length)]),
];

function packetSeeds(family) {
  const ends = { from: GATEWAYS[family].remote, to: GATEWAYS[family].local, tos: 0x2a };
  const raw = (family === 6 ? CHAINS : [[]]).map((extensions) =>
    ip({ ...ends, protocol: ESP, payload: filler(24), extensions }),
  );
  return [
    ...[0, 16].map((segmentBytes) => prefixed([PACKET, 0, segmentBytes], udp(ends))),
    ...raw.map((packet) => prefixed([PACKET, 0, 0], packet)),
    ...raw.map((packet) => prefixed([ERROR, ...filler(16)], packet)),
  ];
}

function replySeeds() {
  const session = (tagBytes) => [
    [encodeNumber(1)],
    [Buffer.of(tagBytes), filler(tagBytes + 32)],
    [Buffer.of(0), filler(32)],
    [NONE],
  ];
  const bodies = [...session(16), ...session(0), encodeFields({ data: filler(32) })];
  const good = bodies.map((body, index) => encodeFrame(index + 1, 0, body));
  const refusal = (id, status) => encodeFrame(id, STATUSES.indexOf(status), [Buffer.from('no')]);
  return [
    good,
    good.slice(0, 2),
    good.with(2, refusal(3, 'EBADMSG')),
    good.with(8, refusal(9, 'EINVAL')),
    [refusal(0, 'ENOBUFS')],
  ].flatMap((frames) => [6, 255].map((way) => prefixed([REPLIES, way], Buffer.concat(frames))));
}

export function seeds() {
  return [...packetSeeds(4), ...packetSeeds(6), ...replySeeds()];
}
