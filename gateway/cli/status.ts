import { setTimeout as sleep } from 'node:timers/promises';
import { DROP_REASONS } from '../../ipsec/drops.js';
import type { DropReason } from '../../ipsec/drops.js';
import { ask } from '../daemon/control/client.js';
import type { PoolStatus } from '../daemon/sessions.js';
import { describeFlow } from '../daemon/host-status.js';
import type { ChildStatus, GatewayStatus, TunnelStatus } from '../daemon/status.js';
import { codeOf, messageOf } from '../failure.js';
import { GUARD_COUNTERS, GUARD_REASONS } from '../host/nftables/drops.js';
import type { GuardReason } from '../host/nftables/drops.js';
import { printable } from '../printable.js';
import { headline, scaled, tableLines } from './status-table.js';
import type { Earlier } from './status-table.js';
import { childSaLines, ikeSaLines } from './status-times.js';

/** With more, the details would not fit a screen. */
const MAX_DETAILED_TUNNELS = 3;
const SHOWN_SAMPLES = 3;

export async function status(
  name: string | undefined,
  options: { json?: boolean; watch?: boolean; socket: string },
): Promise<void> {
  if (options.watch) return watch(options.socket, name, options.json);
  const result = await ask(options.socket, { command: 'status', name });
  console.log(options.json ? JSON.stringify(result, null, 2) : formatStatus(result));
}

export function formatStatus(status: GatewayStatus): string {
  const { tunnels, ike_counters, obstacles = [] } = status;
  const lines = [
    headline(tunnels),
    ...(tunnels.length > MAX_DETAILED_TUNNELS
      ? ['', ...tableLines(tunnels)]
      : tunnels.flatMap((tunnel) => ['', ...tunnelLines(tunnel)])),
    '',
    ...new Set(
      tunnels.flatMap(({ expiring = [] }) => expiring.map(({ warning }) => `Warning: ${warning}.`)),
    ),
    ...dropLines(status),
    ...ikeLines(ike_counters),
    ...obstacles.flatMap(({ problem, fix }) => ['', `Warning: ${problem}`, `  fix: ${fix}`]),
  ];
  return lines.map(printable).join('\n');
}

function tunnelLines(tunnel: TunnelStatus): string[] {
  const { name, state, reason, local, remote, remote_id, ike, children } = tunnel;
  return [
    `${name}: ${state}, ${local === null ? '' : `${local} `}to ${remote}`,
    ...(reason === null ? [] : [`  ${reason}`]),
    ...(ike ? [`  IKEv2 with ${remote_id}, ${ike}`] : []),
    ...ikeSaLines(tunnel),
    ...virtualIpLines(tunnel),
    ...(tunnel.pool ? [poolLine(tunnel.pool)] : children.flatMap((one) => childLines(one, name))),
  ];
}

/** Its clients may be thousands, so it leaves them to `sessions`. */
function poolLine({ sessions, addresses }: PoolStatus): string {
  const uses = addresses.map(({ family, used, size }) => `${used} of ${size} ${family}`);
  return `  ${sessions} connected, with ${uses.join(' and ')} addresses; see "espgate sessions"`;
}

function virtualIpLines({ virtual_ip }: TunnelStatus): string[] {
  if (!virtual_ip?.addresses.length) return [];
  const { addresses, dns } = virtual_ip;
  const servers = dns.servers.length > 0 ? `, DNS ${dns.servers.join(' ')}` : '';
  const domains = dns.domains.length > 0 ? ` for ${dns.domains.join(' ')}` : '';
  return [`  virtual IP ${addresses.join(' ')}${servers}${domains}`];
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
    ...childSaLines(child),
  ];
}

function traffic(packets: number, bytes: number): string {
  return `${packets} ${packets === 1 ? 'packet' : 'packets'}, ${scaled(bytes, 'B')}`;
}

function ikeLines(counters: GatewayStatus['ike_counters']): string[] {
  const counted = Object.entries(counters).filter(([, count]) => count > 0);
  if (counted.length === 0) return [];
  const list = counted.map(([name, count]) => `${count} ${name}`).join(', ');
  return [`IKE messages turned away: ${list}`];
}

/** Those of the gateway and of its guard, of which a gateway of the first release tells nothing. */
function countedDrops({ drops, guard }: GatewayStatus): [DropReason | GuardReason, number][] {
  const ofGuard = GUARD_COUNTERS.map((reason) => [reason, guard?.[reason]]);
  const all = [...Object.entries(drops), ...ofGuard] as ReturnType<typeof countedDrops>;
  return all.filter(([, count]) => count > 0);
}

function dropLines(status: GatewayStatus): string[] {
  const counted = countedDrops(status).sort(([, a], [, b]) => b - a);
  if (counted.length === 0) return ['No packets dropped.'];
  const width = String(counted[0][1]).length;
  const meanings = { ...DROP_REASONS, ...GUARD_REASONS };
  return [
    'Packets dropped, by the whole gateway:',
    ...counted.flatMap(([reason, count]) => [
      `  ${String(count).padStart(width)}  ${reason}: ${meanings[reason]}`,
      ...(status.guard?.samples ?? [])
        .filter((flow) => flow.reason === reason)
        .slice(0, SHOWN_SAMPLES)
        .map((flow) => `  ${''.padStart(width)}    such as ${describeFlow(flow)}`),
    ]),
  ];
}

// `status --watch`: the table every second, with rates.

const INTERVAL_MS = 1000;
/** A reading of thousands of tunnels holds up packets, so it may take only this share of the time. */
const MAX_BUSY_SHARE = 0.05;
const CLEAR_SCREEN = '\x1b[H\x1b[J';

/** Goes on until it is interrupted or nothing reads it, also while the gateway restarts. */
export async function watch(socket: string, name?: string, json = false): Promise<void> {
  const read = (): Promise<GatewayStatus> => ask(socket, { command: 'status', name });
  const reader = new AbortController();
  process.stdout.on('error', (error) => {
    if (codeOf(error) === 'EPIPE') process.exitCode = 0;
    reader.abort();
  });
  let last: { status: GatewayStatus; atMs: number } | undefined;
  while (!reader.signal.aborted) {
    const atMs = performance.now();
    try {
      const status = await read();
      const secondsAgo = last ? (atMs - last.atMs) / 1000 : Infinity;
      if (json) process.stdout.write(`${JSON.stringify(status)}\n`);
      else show(frame(status, { status: last?.status ?? status, secondsAgo }));
      last = { status, atMs };
    } catch (error) {
      if (last === undefined) throw error;
      if (json) console.error(printable(messageOf(error)));
      else show([messageOf(error)]);
    }
    await sleep(Math.max(INTERVAL_MS, Math.min(performance.now() - atMs, 500) / MAX_BUSY_SHARE));
  }
}

function frame(status: GatewayStatus, earlier: Earlier): string[] {
  const before = new Map(countedDrops(earlier.status));
  const drops = countedDrops(status)
    .map(([reason, count]) => [reason, count - (before.get(reason) ?? 0)] as const)
    .filter(([, count]) => count > 0)
    .map(([reason, count]) => `${reason} ${Math.ceil(count / earlier.secondsAgo)}/s`);
  const dropping = drops.length > 0 ? `; dropping ${drops.join(', ')}` : '';
  const time = new Date().toTimeString().slice(0, 8);
  return [
    `${time}  ${headline(status.tunnels)}${dropping}`,
    ...tableLines(status.tunnels, earlier),
  ];
}

/** A terminal shows the latest frame, cut to its size. Anything else gets them all. */
function show(lines: readonly string[]): void {
  const { stdout } = process;
  const text = lines.map(printable);
  if (!stdout.isTTY) return void stdout.write(`${text.join('\n')}\n\n`);
  const fitting = text
    .slice(0, stdout.rows ? stdout.rows - 1 : undefined)
    .map((line) => line.slice(0, stdout.columns || undefined));
  stdout.write(`${CLEAR_SCREEN}${fitting.join('\n')}\n`);
}
