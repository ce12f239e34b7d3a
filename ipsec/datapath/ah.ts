// AH (RFC 4302), in two halves around the crypto request in each direction.
//
//   IP header | next header | length | reserved | SPI | sequence | ICV | padding | payload
import type { Verdict } from '../drops.js';
import { finishHeader, movePayloadStart } from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';
import type { Sa } from '../sad/sa.js';
import { zeroMutableFields } from './ah-mutable.js';
import { admitSequence, authenticate, saveReceivedIcv } from './authenticate.js';
import { AH_FIXED_BYTES, ahHeaderBytes } from './mtu.js';
import { cryptoVerdict, resume, retriedAfterMigration, submit } from './pipeline.js';
import type { PacketRequest } from './pipeline.js';

const ESN_BYTES = 4;

/** The packet must have its IP header already, also in tunnel mode. */
export function ahOutput(packet: Packet, sa: Sa): Verdict {
  const sequenced = sa.advanceSequence();
  if (sequenced !== 'pass') return sequenced;
  const ahBytes = ahHeaderBytes(sa.icvBytes, packet.family);
  movePayloadStart(packet, packet.payloadStart - ahBytes);
  const { bytes, view, payloadStart: ah } = packet;
  bytes.fill(0, ah, ah + ahBytes);
  bytes[ah] = packet.protocol;
  bytes[ah + 1] = ahBytes / 4 - 2;
  view.setInt32(ah + 4, sa.spi);
  view.setUint32(ah + 8, sa.sequenceLow);
  packet.protocol = Protocol.Ah;
  packet.sequenceHigh = sa.sequenceHigh;

  let verdict = finishHeader(packet);
  if (verdict === 'pass') verdict = prepareIcv(packet, sa);
  return verdict === 'pass' ? submit(packet, 'encrypt', ahOutputCb) : verdict;
}

export function ahOutputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  restoreHeader(request.opaque);
  resume(request.opaque, cryptoVerdict(request));
}

/** Any padding is taken: Linux aligns AH over IPv4 to 8 bytes unless told otherwise. */
export function ahInput(packet: Packet, sa: Sa): Verdict {
  const ahBytes = statedAhBytes(packet);
  if (ahBytes < AH_FIXED_BYTES + sa.icvBytes || packet.payloadStart + ahBytes > packet.end) {
    return 'truncated';
  }
  let verdict = admitSequence(packet, packet.payloadStart + 8);
  if (verdict === 'pass') verdict = prepareIcv(packet, sa);
  return verdict === 'pass' ? submit(packet, 'decrypt', ahInputCb) : verdict;
}

export function ahInputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  const packet = request.opaque;
  restoreHeader(packet);
  const verdict = authenticate(packet);
  if (verdict === 'pass') {
    packet.protocol = packet.bytes[packet.payloadStart];
    packet.payloadStart += statedAhBytes(packet);
  }
  resume(packet, verdict);
}

export function statedAhBytes({ bytes, payloadStart }: Packet): number {
  return (bytes[payloadStart + 1] + 2) * 4;
}

/** Brings the packet into the form that the ICV covers (§3.3.3). The true header waits behind it. */
function prepareIcv(packet: Packet, sa: Sa): Verdict {
  const room = sa.pipeline.context.pool.makeRoom(packet, 0, ESN_BYTES + packet.headerBytes);
  if (room !== 'pass') return room;
  const { bytes, view, request, start, end } = packet;
  bytes.copyWithin(end + ESN_BYTES, start, start + packet.headerBytes);
  if (!zeroMutableFields(packet)) return 'malformed';

  request.tagStart = packet.payloadStart + AH_FIXED_BYTES;
  saveReceivedIcv(packet, request.tagStart);
  bytes.fill(0, request.tagStart, request.tagStart + sa.icvBytes);
  view.setUint32(end, packet.sequenceHigh);
  request.payloadStart = request.ivStart = request.authStart = start;
  request.payloadLength = 0;
  request.authLength = packet.length + (sa.esn ? ESN_BYTES : 0);
  return 'pass';
}

function restoreHeader({ bytes, start, end, headerBytes }: Packet): void {
  bytes.copyWithin(start, end + ESN_BYTES, end + ESN_BYTES + headerBytes);
}
