// IPComp (RFC 3173) with DEFLATE, in two halves around the request in each direction.
import type { Disposition, Verdict } from '../drops.js';
import { movePayloadStart } from '../ip/header.js';
import { Protocol } from '../ip/protocols.js';
import type { Packet } from '../packet.js';
import type { Sa } from '../sad/sa.js';
import { cryptoVerdict, resume, retriedAfterMigration, submit } from './pipeline.js';
import type { PacketRequest } from './pipeline.js';

export const IPCOMP_HEADER_BYTES = 4;
/** The CPI that means DEFLATE without negotiation (§3.3). */
export const DEFLATE_CPI = 2;
/** Shorter payloads seldom shrink (RFC 2394 §2.2). */
const THRESHOLD_BYTES = 90;
const MAX_INFLATED_BYTES = 0xffff;

export function ipcompOutput(packet: Packet, sa: Sa): Disposition {
  const payloadBytes = packet.end - packet.payloadStart;
  if (payloadBytes < THRESHOLD_BYTES) return ipcompSkip(packet, sa);
  const worthwhileBytes = payloadBytes - IPCOMP_HEADER_BYTES - 1;
  const verdict = describeRequest(packet, packet.payloadStart, worthwhileBytes);
  return verdict === 'pass' ? submit(packet, 'compress', ipcompOutputCb) : verdict;
}

/** Leaves a packet as it is, in its turn: behind any others, it waits with an empty request. */
export function ipcompSkip(packet: Packet, sa: Sa): Disposition {
  if (sa.pending === 0) return sa.pipeline.processDone(packet);
  const verdict = describeRequest(packet, packet.end, 0);
  return verdict === 'pass' ? submit(packet, 'compress', ipcompOutputCb) : verdict;
}

export function ipcompOutputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  const packet = request.opaque;
  if (request.status === 'ok') {
    takeOutput(packet);
    movePayloadStart(packet, packet.payloadStart - IPCOMP_HEADER_BYTES);
    packet.view.setUint32(packet.payloadStart, (packet.protocol << 24) | packet.sa.spi);
    packet.protocol = Protocol.Ipcomp;
  }
  releaseSpare(packet);
  // A payload that does not shrink goes as it is (§2.2).
  resume(packet, request.status === 'EMSGSIZE' ? 'pass' : cryptoVerdict(request));
}

export function ipcompInput(packet: Packet): Disposition {
  const verdict = describeRequest(
    packet,
    packet.payloadStart + IPCOMP_HEADER_BYTES,
    MAX_INFLATED_BYTES,
  );
  return verdict === 'pass' ? submit(packet, 'decompress', ipcompInputCb) : verdict;
}

export function ipcompInputCb(request: PacketRequest): void {
  if (retriedAfterMigration(request)) return;
  const packet = request.opaque;
  let verdict = inflationVerdict(request);
  if (verdict === 'pass') {
    packet.protocol = packet.bytes[packet.payloadStart];
    packet.end = packet.payloadStart;
    verdict = packet.sa.pipeline.context.pool.makeRoom(packet, 0, request.outputLength);
  }
  if (verdict === 'pass') takeOutput(packet);
  releaseSpare(packet);
  resume(packet, verdict);
}

function inflationVerdict(request: PacketRequest): Verdict {
  const { status, outputLimit } = request;
  if (status === 'EMSGSIZE' && outputLimit < MAX_INFLATED_BYTES) return 'no_buffer';
  return status === 'EBADMSG' || status === 'EMSGSIZE' ? 'bad_compression' : cryptoVerdict(request);
}

function describeRequest(packet: Packet, inputStart: number, outputLimit: number): Verdict {
  const { request, sa } = packet;
  const { pool } = sa.pipeline.context;
  // A long batch can use up the large slots, and most results fit an ordinary one.
  packet.spare = pool.take(outputLimit) ?? pool.take();
  if (packet.spare === undefined) return 'no_buffer';
  sa.pending += 1;
  request.payloadStart = request.authStart = request.ivStart = request.tagStart = inputStart;
  request.payloadLength = packet.end - inputStart;
  request.authLength = 0;
  request.outputStart = packet.spare.start;
  request.outputLimit = Math.min(outputLimit, packet.spare.capacity);
  return 'pass';
}

function takeOutput(packet: Packet): void {
  const { outputStart, outputLength } = packet.request;
  packet.bytes.copyWithin(packet.payloadStart, outputStart, outputStart + outputLength);
  packet.end = packet.payloadStart + outputLength;
}

function releaseSpare(packet: Packet): void {
  packet.sa.pending -= 1;
  if (packet.spare !== undefined) packet.sa.pipeline.context.pool.release(packet.spare);
  packet.spare = undefined;
}
