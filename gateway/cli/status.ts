import { DROP_REASONS } from '../../ipsec/drops.js';
import type { DropReason } from '../../ipsec/drops.js';
import { ask } from '../daemon/control/client.js';
import type { ChildStatus, Status, TunnelStatus } from '../daemon/status.js';
import { printable } from '../printable.js';
import { headline, scaled, tableLines } from './status-table.js';
import { watch } from './status-watch.js';

/** With more, the details would not fit a screen. */
const MAX_DETAILED_TUNNELS = 3;

export async function status(
  name: string | undefined,
  options: { json?: boolean; watch?: boolean; socket: string },
): Promise<void> {
  if (options.watch) return watch(options.socket, name, options.json);
  const result = await ask(options.socket, { command: 'status', name });
  console.log(options.json ? JSON.stringify(result, null, 2) : formatStatus(result));
}

export function formatStatus({ tunnels, drops, ike_counters }: Status): string {
  const lines = [
    headline(tunnels),
    ...(tunnels.length > MAX_DETAILED_TUNNELS
      ? ['', ...tableLines(tunnels)]
      : tunnels.flatMap((tunnel) => ['', ...tunnelLines(tunnel)])),
    '',
    ...dropLines(drops),
    ...ikeLines(ike_counters),
  ];
  return lines.map(printable).join('\n');
}

function tunnelLines(tunnel: TunnelStatus): string[] {
  const { name, state, reason, local, remote, remote_id, ike, children } = tunnel;
  return [
    `${name}: ${state}, ${local === null ? '' : `${local} `}to ${remote}`,
    ...(reason === null ? [] : [`  ${reason}`]),
    ...(ike ? [`  IKEv2 with ${remote_id}, ${ike}`] : []),
    ...children.flatMap((child) => childLines(child, name)),
  ];
}

function childLines(child: ChildStatus, tunnel: string): string[] {
  const encap = child.encap === 'udp' ? ' in UDP' : '';
  const name = child.name === tunnel ? '' : `${child.name}: `;
  const hasIpcomp = child.sas.some(({ protocol }) => protocol === 'ipcomp');
  const layers = [hasIpcomp && 'IPComp', child.esp, child.ah && `AH ${child.ah}`].filter(Boolean);
  return [
    `  ${name}${child.local_subnets.join(', ')} <-> ${child.remote_subnets.join(', ')}`,
    `    ${layers.join(' + ')}${encap}, MTU ${child.mtu}, driver ${child.driver}`,
    `    in   ${child.spi_in}  ${traffic(child.packets_in, child.bytes_in)}`,
    `    out  ${child.spi_out}  ${traffic(child.packets_out, child.bytes_out)}`,
  ];
}

function traffic(packets: number, bytes: number): string {
  return `${packets} ${packets === 1 ? 'packet' : 'packets'}, ${scaled(bytes, 'B')}`;
}

function ikeLines(counters: Status['ike_counters']): string[] {
  const counted = Object.entries(counters).filter(([, count]) => count > 0);
  if (counted.length === 0) return [];
  const list = counted.map(([name, count]) => `${count} ${name}`).join(', ');
  return [`IKE messages turned away: ${list}`];
}

function dropLines(drops: Status['drops']): string[] {
  const counted = (Object.entries(drops) as [DropReason, number][])
    .filter(([, count]) => count > 0)
    .sort(([, a], [, b]) => b - a);
  if (counted.length === 0) return ['No packets dropped.'];
  const width = String(counted[0][1]).length;
  return [
    'Packets dropped, by the whole gateway:',
    ...counted.map(
      ([reason, count]) => `  ${String(count).padStart(width)}  ${reason}: ${DROP_REASONS[reason]}`,
    ),
  ];
}
