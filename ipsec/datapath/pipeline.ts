// What the two halves of ESP, AH and IPComp need from the path that they are part of.
import type { Framework } from '../../ocf/framework.js';
import type { Request } from '../../ocf/request.js';
import type { Disposition, DropCounters, DropReason, Verdict } from '../drops.js';
import { Scratch } from '../packet.js';
import type { Packet, PacketPool } from '../packet.js';
import { Random } from '../random.js';
import type { FillRandom } from '../random.js';

export interface EngineContextOptions {
  framework: Framework;
  pool: PacketPool;
  drops: DropCounters;
  fillRandom: FillRandom;
  /** Sees each dropped packet before it is released. Its bytes may be in any state. */
  onDrop?: (packet: Packet, reason: DropReason) => void;
}

/** What both directions share. */
export class EngineContext {
  readonly framework: Framework;
  readonly pool: PacketPool;
  readonly random: Random;
  readonly #drops: DropCounters;
  readonly #onDrop: EngineContextOptions['onDrop'];

  constructor(options: EngineContextOptions) {
    this.framework = options.framework;
    this.pool = options.pool;
    this.random = new Random(options.fillRandom);
    this.#drops = options.drops;
    this.#onDrop = options.onDrop;
  }

  /** Ends a step: a packet that was not taken is counted and released. */
  settle(packet: Packet, disposition: Disposition): void {
    if (disposition === 'taken') return;
    this.#drops[disposition] += 1;
    this.#onDrop?.(packet, disposition);
    this.pool.release(packet);
  }

  readonly count = (reason: DropReason, packets: number): void => {
    this.#drops[reason] += packets;
  };
}

export interface Pipeline {
  readonly context: EngineContext;
  /** Takes the packet on from an SA that has finished with it. */
  processDone(packet: Packet): Disposition;
}

export type PacketRequest = Request<Packet>;

/** Sends the packet's request, with its ranges filled in, to the session of the packet's SA. */
export function submit(
  packet: Packet,
  operation: PacketRequest['operation'],
  callback: (request: PacketRequest) => void,
): Disposition {
  const { request, sa } = packet;
  request.session = sa.session;
  request.operation = operation;
  request.callback = callback;
  sa.pipeline.context.framework.dispatch(request);
  return 'taken';
}

/** A session that moved has left the bytes untouched, so the same request goes again. */
export function retriedAfterMigration(request: PacketRequest): boolean {
  if (request.status !== 'EAGAIN') return false;
  request.opaque.sa.pipeline.context.framework.dispatch(request);
  return true;
}

export function cryptoVerdict({ status, opaque: packet }: PacketRequest): Verdict {
  if (status === 'ok') return 'pass';
  if (status === 'EBADMSG') return 'bad_icv';
  if (status === 'ENOBUFS') return 'crypto_busy';
  return packet.sa.isRetired ? 'sa_expired' : 'crypto_failed';
}

/** The end of every second half: on to the next step, or a counted drop. */
export function resume(packet: Packet, verdict: Verdict): void {
  const { pipeline } = packet.sa;
  pipeline.context.settle(packet, verdict === 'pass' ? pipeline.processDone(packet) : verdict);
}

// What inbound ESP and AH share: the ICV comparison, and the replay check on each side of it.

/** Notes the sequence number, and turns a known replay away before it costs any crypto. */
export function admitSequence(packet: Packet, sequenceAt: number): Verdict {
  const { window, esn, dropsReplays } = packet.sa;
  const low = packet.view.getUint32(sequenceAt);
  packet.sequenceLow = low;
  packet.sequenceHigh = esn ? window.highWordFor(low) : 0;
  return dropsReplays ? window.check(packet.sequenceHigh, low) : 'pass';
}

/** The producer will write its own ICV over the received one, which travels with the request. */
export function saveReceivedIcv(packet: Packet, icvStart: number): void {
  const { view, sa } = packet;
  const saved = packet.slotStart + Scratch.ReceivedIcv;
  for (let i = 0; i < sa.icvBytes; i += 4) view.setInt32(saved + i, view.getInt32(icvStart + i));
}

/** The first step of an inbound callback. Nothing may read the payload before it passes. */
export function authenticate(packet: Packet): Verdict {
  const { sa, sequenceHigh, sequenceLow } = packet;
  const verdict = cryptoVerdict(packet.request);
  if (verdict !== 'pass') return verdict;
  if (sa.protection === 'mac' && !icvMatches(packet)) return 'bad_icv';

  // Again, because two copies of a packet can both pass the first check within one batch.
  sa.window.claim();
  const replay = sa.window.check(sequenceHigh, sequenceLow);
  if (replay !== 'pass') {
    if (sa.dropsReplays) return replay;
    packet.replayVerdict = replay;
  }
  packet.isNewest = sa.window.accept(sequenceHigh, sequenceLow);
  return 'pass';
}

/** In constant time: every word is read, and nothing branches on one. */
function icvMatches({ view, sa, slotStart, request }: Packet): boolean {
  const received = slotStart + Scratch.ReceivedIcv;
  let difference = 0;
  for (let i = 0; i < sa.icvBytes; i += 4) {
    difference |= view.getInt32(received + i) ^ view.getInt32(request.tagStart + i);
  }
  return difference === 0;
}
