// Manual keys outlive their SAs. If a new one counted from 1, a peer with a replay window would
// drop as many packets as the old one had sent.
import type { InstalledChild } from '../../ipsec/keying.js';
import { Child } from '../../ipsec/sad/child.js';

/** The sequence numbers of one outbound bundle, however often it is installed. */
export class Numbering {
  #last?: Child;

  /** Call it before `child` sends, and after the one before it was removed. */
  continueIn(child: InstalledChild): void {
    if (!(child instanceof Child)) return;
    // Not the high word of an ESN, which a peer that starts afresh could not guess.
    for (const [index, { sequenceLow }] of this.#last?.outbound.entries() ?? [])
      child.outbound[index].sequenceLow = sequenceLow;
    this.#last = child;
  }
}
