// The lines of `status` that tell how old things are.
import type { SaTimesStatus } from '../daemon/ike-status.js';
import type { ChildStatus, TunnelStatus } from '../daemon/status.js';

const UNITS = [
  ['d', 86_400],
  ['h', 3600],
  ['m', 60],
  ['s', 1],
] as const;

export function ikeSaLines(tunnel: TunnelStatus): string[] {
  const { ike_sa, up_since, probed_mtu } = tunnel;
  if (!ike_sa || !up_since) return [];
  const extras = [ike_sa.ppk && 'PPK', ike_sa.mobike && 'MOBIKE'].filter(Boolean);
  return [
    `    ${[saTimes(ike_sa), ...extras].join(', ')}`,
    `  connected for ${ageOf(up_since)}, ${lastPacket(tunnel)}`,
    ...(probed_mtu
      ? [`  the path drops large packets, so we send none of over ${probed_mtu} bytes`]
      : []),
  ];
}

/** The time is sampled, so the counters know of a first packet a moment before it does. */
function lastPacket({ last_received, children }: TunnelStatus): string {
  if (last_received) return `last packet in ${ageOf(last_received)} ago`;
  return children.some((child) => child.packets_in > 0)
    ? 'last packet in 0s ago'
    : 'no packet in yet';
}

export function childSaLines({ since, rekey_at, pfs }: ChildStatus): string[] {
  return since && rekey_at
    ? [`    ${saTimes({ since, rekey_at })}, ${pfs ? 'PFS' : 'no PFS'}`]
    : [];
}

function saTimes({ since, rekey_at }: SaTimesStatus): string {
  const leftMs = Date.parse(rekey_at) - Date.now();
  return `${ageOf(since)} old, ${leftMs > 0 ? `rekey in ${duration(leftMs)}` : 'rekey due'}`;
}

function ageOf(time: string): string {
  return duration(Date.now() - Date.parse(time));
}

/** In its two largest units, such as `3h 12m`. */
function duration(ms: number): string {
  const seconds = Math.max(0, Math.floor(ms / 1000));
  const index = UNITS.findIndex(([, size]) => seconds >= size);
  if (index < 0 || index === UNITS.length - 1) return `${seconds}s`;
  const [[unit, size], [nextUnit, nextSize]] = UNITS.slice(index);
  return `${Math.floor(seconds / size)}${unit} ${Math.floor((seconds % size) / nextSize)}${nextUnit}`;
}
