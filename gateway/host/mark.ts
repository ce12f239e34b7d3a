// Keeps the firewall mark of our own packets from other programs' NAT.
import { listSourceNatTables } from './foreign/rulesets.js';
import { LEGACY_IPTABLES, nft, saveLegacyTable } from './programs.js';
import type { HostSetup } from './setup.js';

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
export function markChains({ mark, natMatchesMark }: HostSetup): MarkChain[] {
  if ((mark & MASQUERADE_BITS) === 0 || natMatchesMark) return [];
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

/** Whether a source NAT rule names the whole mark. That rule is about us, and has to see it. */
export async function natMatchesMark(mark: number): Promise<boolean> {
  if ((mark & MASQUERADE_BITS) === 0) return false;
  const listings = await Promise.allSettled([
    listSourceNat(),
    ...LEGACY_IPTABLES.map((legacy) => saveLegacyTable(legacy, 'nat')),
  ]);
  const named = new RegExp(`\\b0x0*${mark.toString(16)}\\b`);
  return listings.some((one) => one.status === 'fulfilled' && named.test(one.value ?? ''));
}

/** The text of other programs' source NAT chains in nftables, and of all that they refer to. */
async function listSourceNat(): Promise<string> {
  const listings = (await listSourceNatTables()).map((table) => nft(`list table ${table}`));
  return (await Promise.all(listings)).flatMap(sourceNatParts).join();
}

function sourceNatParts(table: string): string[] {
  const parts = [...table.matchAll(/^\t(?:chain|set|map) (\S+) \{$([^]*?)^\t\}/gm)];
  const byName = new Map(parts.map(([, name, text]) => [name, text]));
  const reached = new Set(
    [...byName.keys()].filter((name) => byName.get(name)?.includes('type nat hook postrouting')),
  );
  for (const name of reached) {
    for (const [, next] of byName.get(name)?.matchAll(/(?:jump |goto |@)([^\s,]+)/g) ?? [])
      reached.add(next);
  }
  return [...reached].flatMap((name) => byName.get(name) ?? []);
}
