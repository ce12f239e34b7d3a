// What holds for a child whether IKE or the file gives its keys.
import { CHILD } from '../schema.js';
import type { TUNNEL } from '../schema.js';
import { Section } from '../yaml/section.js';

type Tunnel = Section<typeof TUNNEL>;

export const DEFAULT_REPLAY_WINDOW = 1024;

/** A tunnel without `children:` has one that inherits everything. */
export function onlyChild(tunnel: Tunnel): Section<typeof CHILD> {
  return new Section(CHILD, { ...tunnel.node, value: '' }, tunnel.report, tunnel);
}

export function refuseAhConflicts(tunnel: Tunnel, hasEsp: boolean): void {
  if (tunnel.get('encap') === 'udp') {
    const problem = 'AH cannot travel in UDP, since it covers the addresses that a NAT changes';
    tunnel.mistake('encap', { problem, fix: 'remove this, or use esp in place of ah' });
  }
  if (!hasEsp && tunnel.get('tfc_padding')) {
    tunnel.mistake('tfc_padding', { problem: 'only ESP can pad', fix: 'remove this, or use esp' });
  }
  if (!hasEsp && tunnel.get('tfc_dummies')) {
    const problem = 'only ESP has dummy packets';
    tunnel.mistake('tfc_dummies', { problem, fix: 'remove this, or use esp' });
  }
}
