// What `espgate status --json` prints. Other programs read it: fields may be added, never changed.
import type { DropCounters } from '../../ipsec/drops.js';
import type { IkeCounters, LoginCounters } from '../../ipsec/ike/api.js';
import type { Dns } from '../../ipsec/ike/message/cp-payload.js';
import type { ChildParams, InstalledChild, SaParams } from '../../ipsec/keying.js';
import { formatSelector } from '../../ipsec/spd/selector.js';
import type { DroppedFlow, GuardCounters } from '../host/nftables/drops.js';
import type { IkeChildStatus, IkeStatus } from './ike-status.js';
import type { Totals } from './packets/tunnel-counters.js';
import type { PoolStatus } from './sessions.js';

export type TunnelState = 'up' | 'partial' | 'connecting' | 'waiting' | 'down';

export interface ChildStatus extends Partial<IkeChildStatus> {
  readonly name: string;
  readonly local_subnets: readonly string[];
  readonly remote_subnets: readonly string[];
  readonly esp: string | null;
  readonly ah: string | null;
  readonly encap: 'udp' | 'raw';
  readonly spi_in: string;
  readonly spi_out: string;
  readonly mtu: number;
  /** The outbound SAs, innermost first, each with the largest packet that it takes. */
  readonly sas: readonly { protocol: SaParams['protocol']; spi: string; mtu: number }[];
  readonly driver: string;
  readonly packets_in: number;
  readonly packets_out: number;
  readonly bytes_in: number;
  readonly bytes_out: number;
}

export interface ExpiryStatus {
  readonly role: 'cert' | 'ca' | 'crl' | 'peer';
  readonly subject: string;
  readonly expires: string;
  readonly warning: string;
}

export interface TunnelStatus extends Partial<IkeStatus> {
  readonly name: string;
  readonly state: TunnelState;
  /** Unless the tunnel is up: a sentence to act on, and a stable word for it. */
  readonly reason: string | null;
  readonly reason_code: string | null;
  readonly local: string | null;
  readonly remote: string;
  readonly remote_id: string | null;
  readonly ike: string | null;
  readonly children: readonly ChildStatus[];
  /** Only with a pool. */
  readonly pool?: PoolStatus;
  /** Only with a virtual IP. The addresses stay while the tunnel connects again. */
  readonly virtual_ip?: { readonly addresses: readonly string[]; readonly dns: Dns };
  /** Only if a certificate or CRL is near its end, or past it. The earliest come first. */
  readonly expiring?: readonly ExpiryStatus[];
}

export interface GatewayStatus {
  readonly tunnels: readonly (TunnelStatus & Totals)[];
  readonly drops: DropCounters;
  readonly ike_counters: IkeCounters;
  readonly logins: LoginCounters;
  readonly guard: GuardCounters & { readonly samples: readonly DroppedFlow[] };
  readonly obstacles: readonly ObstacleStatus[];
}

/** A routing rule or a NAT rule of another program that takes protected traffic. */
export interface ObstacleStatus {
  readonly code: string;
  /** False if that depends on a packet's mark, or the like. */
  readonly certain: boolean;
  readonly problem: string;
  readonly fix: string;
  /** The first few of those that it concerns. */
  readonly tunnels: readonly string[];
}

export const HOST_UPDATE_FAILED = 'host_update_failed';

/** Without its routes a tunnel is not up, whatever keys it has. A reason of its own comes first. */
export function withHostProblem(status: TunnelStatus, problem?: string): TunnelStatus {
  if (problem === undefined) return status;
  const { state, reason, reason_code } = status;
  if (reason !== null && reason_code !== 'updating_routes') {
    return { ...status, reason: `${reason}; also, the gateway ${problem}` };
  }
  return {
    ...status,
    state: state === 'up' ? 'partial' : state,
    reason: problem,
    reason_code: HOST_UPDATE_FAILED,
  };
}

export function formatSpi(spi: number): string {
  return `0x${spi.toString(16).padStart(8, '0')}`;
}

/** What key management knows of a child and the engine does not tell. */
interface ChildFacts extends Pick<ChildParams, 'local' | 'remote'> {
  readonly name: string;
  readonly esp?: string | null;
  readonly ah?: string | null;
  readonly inbound: Bundle;
  readonly outbound: Bundle;
}

type Bundle = readonly Pick<SaParams, 'protocol' | 'spi'>[];

export function childStatus(child: InstalledChild, facts: ChildFacts): ChildStatus {
  return {
    name: facts.name,
    local_subnets: facts.local.map(formatSelector),
    remote_subnets: facts.remote.map(formatSelector),
    esp: facts.esp ?? null,
    ah: facts.ah ?? null,
    encap: child.path.udp ? 'udp' : 'raw',
    spi_in: formatBundleSpi(facts.inbound),
    spi_out: formatBundleSpi(facts.outbound),
    mtu: child.mtu,
    sas: child.sas.map((sa) => ({ ...sa, spi: formatSpi(sa.spi) })),
    driver: child.driver,
    packets_in: child.packetsIn,
    packets_out: child.packetsOut,
    bytes_in: child.bytesIn,
    bytes_out: child.bytesOut,
  };
}

/** A bundle goes by the SPI of its ESP, or else of its AH. */
function formatBundleSpi(bundle: Bundle): string {
  return formatSpi(bundle.filter(({ protocol }) => protocol !== 'ipcomp')[0].spi);
}
