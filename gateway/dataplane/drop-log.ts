// Logs drops by reason with one example each, so that a flood costs a line and not a line each.
import { DROP_REASONS } from '../../ipsec/drops.js';
import type { DropCounters, DropReason } from '../../ipsec/drops.js';
import { destinationAddress, sourceAddress } from '../../ipsec/ip/header.js';
import type { Packet } from '../../ipsec/packet.js';
import type { Fields, Log } from '../daemon/log.js';
import { formatSpi } from '../daemon/status.js';

const INTERVAL_MS = 10_000;
const REASONS = Object.keys(DROP_REASONS) as DropReason[];
/** These are dropped in ordinary service. */
const ROUTINE: readonly DropReason[] = ['dummy', 'no_policy', 'policy_discard', 'too_big'];
/** With these the packet is clear and parsed, so its addresses say which traffic it was. */
const ABOUT_TRAFFIC: readonly DropReason[] = [
  'no_policy',
  'no_sa',
  'policy_discard',
  'selector_mismatch',
];

export class DropLog {
  readonly #log: Log;
  readonly #drops: DropCounters;
  readonly #logged: DropCounters;
  readonly #examples = new Map<DropReason, Fields>();
  readonly #quietUntilMs = new Map<DropReason, number>();

  constructor(log: Log, drops: DropCounters) {
    this.#log = log;
    this.#drops = drops;
    this.#logged = { ...drops };
  }

  readonly onDrop = (packet: Packet, reason: DropReason): void => {
    if (!this.#examples.has(reason)) this.#examples.set(reason, describe(packet, reason));
  };

  /** Logs each reason that has new drops and has been quiet for long enough. */
  report(nowMs = Infinity): void {
    for (const reason of REASONS) {
      const count = this.#drops[reason] - this.#logged[reason];
      if (count === 0 || nowMs < (this.#quietUntilMs.get(reason) ?? 0)) continue;
      const fields = { reason, count, ...this.#examples.get(reason) };
      const level = ROUTINE.includes(reason) ? 'debug' : 'warn';
      this.#log[level](`dropped: ${DROP_REASONS[reason]}`, fields);
      this.#logged[reason] += count;
      this.#examples.delete(reason);
      this.#quietUntilMs.set(reason, nowMs + INTERVAL_MS);
    }
  }
}

function describe(packet: Packet, reason: DropReason): Fields {
  if (reason === 'unknown_spi') {
    return { peer: sourceAddress(packet), spi: formatSpi(packet.spi >>> 0) };
  }
  const sa = packet.saCount > 0 ? packet.sa : undefined;
  const isClear = ABOUT_TRAFFIC.includes(reason);
  return {
    tunnel: sa?.child?.policy.tunnel,
    peer: sa?.child?.path.remote,
    spi: sa && formatSpi(sa.spi >>> 0),
    source: isClear ? sourceAddress(packet) : undefined,
    destination: isClear ? destinationAddress(packet) : undefined,
  };
}
