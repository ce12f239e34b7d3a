// Every metric. Dashboards and alerts depend on these names: they may be added to, never changed.
import type { Expiry } from '../../../ipsec/pki/expiry.js';
import { GUARD_COUNTERS } from '../../host/nftables/drops.js';
import type { ProducerStatus } from '../../ocf/producers.js';
import type { GatewayStatus } from '../status.js';

type Sample = readonly [labels: Readonly<Record<string, string>>, value: number];

/** One metric, and the samples that an item contributes to it. */
export interface MetricFamily<Item> {
  readonly name: string;
  readonly type: 'counter' | 'gauge';
  readonly help: string;
  readonly labelNames: readonly string[];
  samples(item: Item): readonly Sample[];
}

export interface TunnelReading {
  readonly status: GatewayStatus['tunnels'][number];
  readonly installs: number;
}

export interface GatewayReading extends Omit<GatewayStatus, 'tunnels'> {
  readonly version: string;
  readonly reloadFailed: boolean;
}

export const GATEWAY_FAMILIES: readonly MetricFamily<GatewayReading>[] = [
  {
    name: 'espgate_build_info',
    type: 'gauge',
    help: 'Always 1, with the version as a label.',
    labelNames: ['version'],
    samples: ({ version }) => [[{ version }, 1]],
  },
  {
    name: 'espgate_last_reload_successful',
    type: 'gauge',
    help: '0 if the latest reload was refused, and otherwise 1.',
    labelNames: [],
    samples: ({ reloadFailed }) => [[{}, Number(!reloadFailed)]],
  },
  {
    name: 'espgate_dropped_packets_total',
    type: 'counter',
    help: 'Packets dropped, by reason.',
    labelNames: ['reason'],
    samples: ({ drops }) => byReason(drops),
  },
  {
    name: 'espgate_guard_dropped_packets_total',
    type: 'counter',
    help: 'Packets that the guard has dropped, by reason.',
    labelNames: ['reason'],
    samples: ({ guard }) => GUARD_COUNTERS.map((reason) => [{ reason }, guard[reason]]),
  },
  {
    name: 'espgate_ike_rejected_messages_total',
    type: 'counter',
    help: 'IKE messages turned away, by reason.',
    labelNames: ['reason'],
    samples: ({ ike_counters }) => byReason(ike_counters),
  },
  {
    name: 'espgate_logins_total',
    type: 'counter',
    help: "Users' attempts to log in, by result.",
    labelNames: ['result'],
    samples: ({ logins }) => Object.entries(logins).map(([result, count]) => [{ result }, count]),
  },
  {
    name: 'process_start_time_seconds',
    type: 'gauge',
    help: 'When the process started, in seconds since 1970.',
    labelNames: [],
    samples: () => [[{}, Math.round(performance.timeOrigin / 1000)]],
  },
  {
    name: 'process_cpu_seconds_total',
    type: 'counter',
    help: 'User and system CPU time.',
    labelNames: [],
    samples: () => {
      const { user, system } = process.cpuUsage();
      return [[{}, (user + system) / 1e6]];
    },
  },
  {
    name: 'process_resident_memory_bytes',
    type: 'gauge',
    help: 'Resident memory.',
    labelNames: [],
    samples: () => [[{}, process.memoryUsage.rss()]],
  },
];

export const TUNNEL_FAMILIES: readonly MetricFamily<TunnelReading>[] = [
  {
    name: 'espgate_tunnel_up',
    type: 'gauge',
    help: '1 if the state of the tunnel is up, and otherwise 0.',
    labelNames: ['tunnel'],
    samples: ({ status }) => [[{ tunnel: status.name }, Number(status.state === 'up')]],
  },
  {
    name: 'espgate_tunnel_info',
    type: 'gauge',
    help: 'Always 1, with the state of the tunnel and any reason code as labels.',
    labelNames: ['tunnel', 'state', 'reason'],
    samples: ({ status: { name, state, reason_code } }) => [
      [{ tunnel: name, state, reason: reason_code ?? '' }, 1],
    ],
  },
  {
    name: 'espgate_tunnel_packets_total',
    type: 'counter',
    help: 'Inner packets carried.',
    labelNames: ['tunnel', 'direction'],
    samples: ({ status }) => byDirection(status.name, status.packets_in, status.packets_out),
  },
  {
    name: 'espgate_tunnel_bytes_total',
    type: 'counter',
    help: 'Bytes of the inner packets carried.',
    labelNames: ['tunnel', 'direction'],
    samples: ({ status }) => byDirection(status.name, status.bytes_in, status.bytes_out),
  },
  {
    name: 'espgate_tunnel_child_sas',
    type: 'gauge',
    help: 'Child SAs that send.',
    labelNames: ['tunnel'],
    samples: ({ status }) => [[{ tunnel: status.name }, status.children.length]],
  },
  {
    name: 'espgate_tunnel_child_sas_installed_total',
    type: 'counter',
    help: 'Child SAs installed, by connecting or by rekeying.',
    labelNames: ['tunnel'],
    samples: ({ status, installs }) => [[{ tunnel: status.name }, installs]],
  },
  {
    name: 'espgate_sessions',
    type: 'gauge',
    help: 'Clients that are connected to a pool.',
    labelNames: ['tunnel'],
    samples: ({ status: { name, pool } }) => (pool ? [[{ tunnel: name }, pool.sessions]] : []),
  },
  {
    name: 'espgate_pool_addresses',
    type: 'gauge',
    help: 'Addresses that a pool can lend.',
    labelNames: ['tunnel', 'family'],
    samples: ({ status }) => byFamily(status, 'size'),
  },
  {
    name: 'espgate_pool_addresses_used',
    type: 'gauge',
    help: 'Addresses of a pool that clients hold.',
    labelNames: ['tunnel', 'family'],
    samples: ({ status }) => byFamily(status, 'used'),
  },
];

export const PRODUCER_FAMILIES: readonly MetricFamily<ProducerStatus>[] = [
  {
    name: 'espgate_crypto_attached',
    type: 'gauge',
    help: '1 if the crypto producer is attached, and 0 if it is detached or absent.',
    labelNames: ['producer'],
    samples: ({ name, state }) => [[{ producer: name }, Number(state === 'attached')]],
  },
  {
    name: 'espgate_crypto_sessions',
    type: 'gauge',
    help: 'Sessions that the crypto producer serves.',
    labelNames: ['producer'],
    samples: ({ name, sessions }) => [[{ producer: name }, sessions]],
  },
  {
    name: 'espgate_crypto_requests_total',
    type: 'counter',
    help: 'Requests given to the crypto producer.',
    labelNames: ['producer'],
    samples: ({ name, requests }) => [[{ producer: name }, requests]],
  },
];

export const EXPIRY_FAMILY: MetricFamily<Expiry> = {
  name: 'espgate_certificate_expiry_timestamp_seconds',
  type: 'gauge',
  help: 'When a certificate expires or a CRL is due for renewal, in seconds since 1970.',
  labelNames: ['role', 'subject'],
  samples: ({ role, subject, epochMs }) => [[{ role, subject }, epochMs / 1000]],
};

function byReason(counters: Readonly<Record<string, number>>): Sample[] {
  return Object.entries(counters).map(([reason, count]) => [{ reason }, count]);
}

function byFamily({ name, pool }: TunnelReading['status'], count: 'size' | 'used'): Sample[] {
  return pool?.addresses.map((one) => [{ tunnel: name, family: one.family }, one[count]]) ?? [];
}

function byDirection(tunnel: string, received: number, sent: number): Sample[] {
  return [
    [{ tunnel, direction: 'in' }, received],
    [{ tunnel, direction: 'out' }, sent],
  ];
}
