// Keeps the firewall mark of our own packets from other programs' NAT.

/** kube-proxy masquerades every packet whose mark has the first, and CNI's portmap the second. */
const MASQUERADE_BITS = 0x4000 | 0x2000;

/** What NAT sees in place of a mark that has one of those. */
const MARK_DURING_NAT = 0x45531000;

interface MarkChain {
  readonly name: string;
  readonly declaration: string;
  readonly rule: string;
}

/**
 * The kernel runs all source NAT at one priority, whatever a chain asks for, so these enclose it.
 * A translation of our own would need connection tracking, and `notrack` would hide the peer's
 * answers from a stateful firewall.
 */
export function markChains(mark: number): MarkChain[] {
  if ((mark & MASQUERADE_BITS) === 0) return [];
  const swap = (name: string, priority: string, from: number, to: number): MarkChain => ({
    name,
    declaration: `{ type filter hook postrouting priority ${priority}; }`,
    rule: `meta mark ${from} meta mark set ${to}`,
  });
  return [
    swap('hide_mark', 'srcnat - 1', mark, MARK_DURING_NAT),
    swap('restore_mark', 'srcnat + 1', MARK_DURING_NAT, mark),
  ];
}
