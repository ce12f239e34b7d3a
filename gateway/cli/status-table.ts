// One line for each tunnel: for a gateway that has many, and for `status --watch`.
import type { GatewayStatus } from '../daemon/status.js';
import type { Totals } from '../daemon/packets/tunnel-counters.js';

type Row = GatewayStatus['tunnels'][number];

/** An earlier reading, which turns totals into rates. */
export interface Earlier {
  readonly status: GatewayStatus;
  readonly secondsAgo: number;
}

export function headline(tunnels: readonly Row[]): string {
  const up = tunnels.filter(({ state }) => state === 'up').length;
  return `${up} of ${tunnels.length} ${tunnels.length === 1 ? 'tunnel' : 'tunnels'} up`;
}

/** Those that need attention come first. */
export function tableLines(tunnels: readonly Row[], earlier?: Earlier): string[] {
  const before = new Map(earlier?.status.tunnels.map((tunnel) => [tunnel.name, tunnel]));
  const traffic = (tunnel: Row, direction: 'in' | 'out'): string[] => {
    if (earlier === undefined) return [scaled(tunnel[`bytes_${direction}`], 'B')];
    // A total goes back only if the gateway has restarted.
    const rate = (key: keyof Totals): number =>
      Math.max(0, tunnel[key] - (before.get(tunnel.name) ?? tunnel)[key]) / earlier.secondsAgo;
    return [
      scaled(8 * rate(`bytes_${direction}`), 'bit/s'),
      rate(`packets_${direction}`).toFixed(),
    ];
  };
  const headings = earlier ? ['IN', 'PKT/S', 'OUT', 'PKT/S'] : ['IN', 'OUT'];
  const rows = tunnels
    .toSorted((a, b) => Number(a.reason === null) - Number(b.reason === null))
    .map((tunnel) => [
      ...[tunnel.name, tunnel.state, tunnel.remote],
      ...[...traffic(tunnel, 'in'), ...traffic(tunnel, 'out'), tunnel.reason ?? ''],
    ]);
  return aligned([['TUNNEL', 'STATE', 'REMOTE', ...headings, ''], ...rows], 3);
}

/** Such as `84 B` or `11.4 MB`. */
export function scaled(amount: number, unit: string): string {
  const prefixes = ['k', 'M', 'G', 'T', 'P'];
  const index = prefixes.findLastIndex((_, power) => amount >= 1000 ** (power + 1));
  if (index < 0) return `${Math.round(amount)} ${unit}`;
  return `${(amount / 1000 ** (index + 1)).toFixed(1)} ${prefixes[index]}${unit}`;
}

/** Numbers, from the column `firstNumber` on, keep to the right. The last column is free text. */
export function aligned(rows: readonly (readonly string[])[], firstNumber: number): string[] {
  const widths = rows[0].map((_, column) =>
    rows.reduce((width, row) => Math.max(width, row[column].length), 0),
  );
  const pad = (cell: string, column: number): string => {
    if (column === widths.length - 1) return cell;
    return column < firstNumber ? cell.padEnd(widths[column]) : cell.padStart(widths[column]);
  };
  return rows.map((row) => row.map(pad).join('  ').trimEnd());
}
