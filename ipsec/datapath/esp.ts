// ESP (RFC 4303), in two halves around the crypto request in each direction.
//
//   SPI | sequence | IV | payload | TFC padding | padding | pad length | next header | ICV
//                       \------------------------- the body -------------------------/
import type { Disposition, Verdict } from '../drops.js';
import { movePayloadStart } from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import { Scratch } from '../packet.js';
import type { Packet } from '../packet.js';
import type { Sa } from '../sad/sa.js';
import { ESP_HEADER_BYTES, ESP_TRAILER_BYTES } from './mtu.js';
import {
  admitSequence,
  authenticate,
  cryptoVerdict,
  resume,
  retriedAfterMigration,
  saveReceivedIcv,
  submit,
} from './pipeline.js';
import type { PacketRequest } from './pipeline.js';

const ESN_BYTES = 4;

export function espOutput(packet: Packet, sa: Sa): Disposition {
  const verdict = sa.advanceSequence();
  if (verdict !== 'pass') return verdict;
  appendTrailer(packet, sa);
  movePayloadStart(packet, packet.payloadStart - ESP_HEADER_BYTES - sa.ivBytes);
  packet.view.setInt32(packet.payloadStart, sa.spi);
  packet.view.setUint32(packet.payloadStart + 4, sa.sequenceLow);
  writeIv(packet, sa);
  packet.protocol = Protocol.Esp;
  packet.end += sa.icvBytes;
  packet.sequenceHigh = sa.sequenceHigh;
  packet.sequenceLow = sa.sequenceLow;
  describeRequest(packet, sa);
  return submit(packet, 'encrypt', espOutputCb);
}

export function espOutputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  restoreAfterGmac(request.opaque);
  resume(request.opaque, cryptoVerdict(request));
}

export function espInput(packet: Packet, sa: Sa): Disposition {
  const icvStart = packet.end - sa.icvBytes;
  const bodyBytes = icvStart - packet.payloadStart - ESP_HEADER_BYTES - sa.ivBytes;
  if (bodyBytes < ESP_TRAILER_BYTES || bodyBytes % sa.blockBytes !== 0) return 'truncated';
  const verdict = admitSequence(packet, packet.payloadStart + 4);
  if (verdict !== 'pass') return verdict;
  if (sa.protection === 'mac') saveReceivedIcv(packet, icvStart);
  describeRequest(packet, sa);
  return submit(packet, 'decrypt', espInputCb);
}

export function espInputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  const packet = request.opaque;
  restoreAfterGmac(packet);
  const verdict = authenticate(packet);
  resume(packet, verdict === 'pass' ? stripEsp(packet, packet.sa) : verdict);
}

function appendTrailer(packet: Packet, sa: Sa): void {
  const { bytes } = packet;
  const padBytes = -(packet.end - packet.payloadStart + ESP_TRAILER_BYTES) & (sa.padAlignment - 1);
  let at = packet.end;
  for (let pad = 1; pad <= padBytes; pad++) bytes[at++] = pad;
  bytes[at] = padBytes;
  bytes[at + 1] = packet.protocol;
  packet.end = at + ESP_TRAILER_BYTES;
}

/** Leaves the payload and its protocol (§2.4). A tunnel cuts TFC padding off by the inner length. */
function stripEsp(packet: Packet, sa: Sa): Verdict {
  const { bytes } = packet;
  const bodyStart = packet.payloadStart + ESP_HEADER_BYTES + sa.ivBytes;
  const trailer = packet.end - sa.icvBytes - ESP_TRAILER_BYTES;
  const payloadEnd = trailer - bytes[trailer];
  if (payloadEnd < bodyStart) return 'bad_padding';
  for (let at = payloadEnd; at < trailer; at++) {
    if (bytes[at] !== at - payloadEnd + 1) return 'bad_padding';
  }
  packet.protocol = bytes[trailer + 1];
  packet.payloadStart = bodyStart;
  packet.end = payloadEnd;
  return 'pass';
}

/** A counter mode's IV must never repeat (RFC 4106 §3.1); CBC's must be unpredictable (RFC 3602 §3). */
function writeIv({ view, payloadStart }: Packet, sa: Sa): void {
  const iv = payloadStart + ESP_HEADER_BYTES;
  if (sa.saltBytes === 0) {
    const { random } = sa.pipeline.context;
    for (let i = 0; i < sa.ivBytes; i += 4) view.setInt32(iv + i, random.nextWord());
    return;
  }
  sa.ivLow = (sa.ivLow + 1) | 0;
  if (sa.ivLow === 0) sa.ivHigh = (sa.ivHigh + 1) | 0;
  view.setInt32(iv, sa.ivHigh);
  view.setInt32(iv + 4, sa.ivLow);
}

/** Names the ranges of a whole ESP packet. They are the same in both directions. */
function describeRequest(packet: Packet, sa: Sa): void {
  const { request, view, payloadStart: header } = packet;
  const iv = header + ESP_HEADER_BYTES;
  request.ivStart = sa.saltBytes === 0 ? iv : buildNonce(packet, sa, iv);
  request.tagStart = packet.end - sa.icvBytes;
  request.payloadStart = iv + sa.ivBytes;
  request.payloadLength = sa.protection === 'gmac' ? 0 : request.tagStart - request.payloadStart;
  request.authStart = header;
  request.authLength = sa.protection === 'aead' ? ESP_HEADER_BYTES : request.tagStart - header;
  if (!sa.esn || sa.protection === 'none') return;

  // The high word is authenticated but not sent, and each kind of algorithm has its place for it.
  request.authLength += ESN_BYTES;
  if (sa.protection === 'mac') {
    // After the body (§3.3.2.1), where the ICV will go.
    view.setUint32(request.tagStart, packet.sequenceHigh);
    return;
  }
  // Between the SPI and the low word (RFC 4106 §5, RFC 4543 §3.3).
  if (sa.protection === 'aead') {
    request.authStart = packet.slotStart + Scratch.Aad;
    view.setInt32(request.authStart + 8, view.getInt32(header + 4));
  } else {
    request.authStart = header - ESN_BYTES;
    view.setInt32(packet.slotStart + Scratch.DisplacedWord, view.getInt32(request.authStart));
  }
  view.setInt32(request.authStart, sa.spi);
  view.setUint32(request.authStart + 4, packet.sequenceHigh);
}

/** Salt, then IV (RFC 4106 §4, RFC 4309 §4), then the block counter that CTR reads (RFC 3686 §4). */
function buildNonce({ view, slotStart }: Packet, sa: Sa, iv: number): number {
  const nonce = slotStart + Scratch.Nonce;
  view.setInt32(nonce, sa.salt);
  view.setInt32(nonce + 4, view.getInt32(iv));
  view.setInt32(nonce + 8, view.getInt32(iv + 4));
  view.setInt32(nonce + 12, 1);
  return nonce + 4 - sa.saltBytes;
}

/** GMAC reads one range, so the high word of an ESN pushed the SPI into the header before it. */
function restoreAfterGmac({ sa, view, payloadStart, slotStart }: Packet): void {
  if (!sa.esn || sa.protection !== 'gmac') return;
  view.setInt32(payloadStart - ESN_BYTES, view.getInt32(slotStart + Scratch.DisplacedWord));
  view.setInt32(payloadStart, sa.spi);
}
