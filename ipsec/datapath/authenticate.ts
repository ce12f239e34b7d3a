// What inbound ESP and AH share: the ICV comparison, and the replay check on each side of it.
import type { Verdict } from '../drops.js';
import { Scratch } from '../packet.js';
import type { Packet } from '../packet.js';
import { cryptoVerdict } from './pipeline.js';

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
