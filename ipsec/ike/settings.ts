// What IKE is told about a tunnel.
import type { Family } from '../ip/address.js';
import type { LoginMethod } from '../eap/users.js';
import type { Lifetime, Mode, Policy } from '../keying.js';
import type { Credentials, SignaturePadding } from '../pki/credentials.js';
import type { Identity } from '../pki/identity.js';
import type { RemoteId } from '../pki/identity-pattern.js';
import type { Selector } from '../spd/selector.js';
import type { Dns } from './message/cp-payload.js';
import type { Problem } from './message/errors.js';
import { ProtocolId } from './message/numbers.js';
import type { Proposal } from './message/sa-payload.js';

export type Start = 'now' | 'on-demand' | 'wait';

/** Two outer addresses, in canonical text. */
export interface Ends {
  readonly local: string;
  readonly remote: string;
}

export interface ChildSettings {
  readonly name: string;
  /** ESP or AH. Each names its ESN choices. */
  readonly proposals: readonly Proposal[];
  readonly mode: Mode;
  readonly ipcomp: boolean;
  /** `auto` asks for all subnets in one Child SA, and then for each pair that the peer left out. */
  readonly selectors: 'auto' | 'per-pair' | 'combined';
  readonly start: Start;
  readonly rekey: Lifetime & { readonly ms: number };
  readonly lifetime: Lifetime & { readonly ms: number };
  readonly replayWindow: number;
  readonly tfcPadTo?: number;
  readonly dummyIntervalMs?: number;
}

export function protocolOf({ proposals }: ChildSettings): 'esp' | 'ah' {
  return proposals[0].protocol === ProtocolId.ah ? 'ah' : 'esp';
}

/** A post-quantum preshared key (RFC 8784). */
export interface Ppk {
  readonly id: string;
  readonly secret: Uint8Array;
  /** If not, a peer that lacks it connects without. */
  readonly isRequired: boolean;
}

/** What a server gives to the clients that dial in. */
export interface PoolSettings {
  /** The addresses that may be lent. They do not overlap. */
  readonly ranges: readonly Selector[];
  readonly dns: Dns;
}

export interface PeerSettings {
  /** If absent: our certificate's subject, or else our address. */
  readonly localId?: Identity;
  /** With `any` or a pattern, several peers may be connected at once, each with selectors of its own. */
  readonly remoteId: RemoteId;
  readonly credentials: Credentials;
  readonly ppk?: Ppk;
  readonly rsaPadding: SignaturePadding | 'auto';
  readonly proposals: readonly Proposal[];
  /** `udp` starts on port 4500 and makes the peer see a NAT. `raw` refuses a peer that needs UDP. */
  readonly encap: 'auto' | 'udp' | 'raw';
  /** Whether a new IKE SA replaces the others of its identity, even without INITIAL_CONTACT. */
  readonly unique: boolean;
  /** Whether our IKE_AUTH asks for no Child SA, where the responder allows that (RFC 6023). */
  readonly childless: boolean;
  /** Whether the end that connects may move to another address and keep its SAs (RFC 4555). */
  readonly mobike?: boolean;
  /** Whether the path's MTU is found by probing. */
  readonly probesMtu?: boolean;
  readonly rekeyMs: number;
  readonly lifetimeMs: number;
  readonly liveness: { readonly intervalMs: number; readonly timeoutMs: number };
  readonly children: readonly ChildSettings[];
  /** Makes us a server. There is then one child, which waits. */
  readonly pool?: PoolSettings;
  /** Makes us a client, which asks for an address of each of these families. */
  readonly virtualIp?: readonly Family[];
}

export interface ConnectionSettings extends PeerSettings {
  readonly name: string;
  /** The only address of ours that it may use. */
  readonly local?: string;
  /** The only address from which the peer may connect. Absent for a host name and for `any`. */
  readonly remote?: string;
  /** The tunnel that carries this one, its IKE too. */
  readonly via?: string;
}

/** Whether we ask for UDP without a NAT. A peer that sees one may refuse IPComp or transport mode. */
export function prefersUdp(
  { encap, children, via }: Pick<ConnectionSettings, 'encap' | 'children' | 'via'>,
  family: 4 | 6,
): boolean {
  if (encap !== 'auto' || family !== 4 || via !== undefined) return false;
  return children.every(
    (child) => child.mode === 'tunnel' && protocolOf(child) === 'esp' && !child.ipcomp,
  );
}

/** What a connection asks of whoever runs it. */
export interface ConnectionHost {
  /** The selectors that `policyOf` would give, as the peer sees them. It changes nothing. */
  selectorsOf(child: ChildSettings, ends: Ends): Pick<Policy, 'local' | 'remote'>;
  /** The child's policy, which is in the engine, for a peer that has authenticated at `ends`. */
  policyOf(child: ChildSettings, ends: Ends): Policy;
  /** The largest outer packet between `ends`. */
  pathMtu(ends: Ends): number;
  /** An attempt has failed, so a host name is worth looking up again. */
  onRetry(): void;
  /** Its report may have changed. Comes in bursts, and in mid-change: look only afterwards. */
  onChange(): void;
  onEvent?(event: IkeEvent): void;
  log(
    level: 'error' | 'warn' | 'info' | 'debug',
    message: string,
    fields?: Record<string, string | number>,
  ): void;
}

/** A client of a pool. */
export interface SessionReport {
  /** No other session of this process has it. */
  readonly id: number;
  /** The name that a login has proved, or else the identity. */
  readonly user: string;
  readonly identity: string;
  readonly addresses: readonly string[];
  readonly remote: { readonly address: string; readonly port: number };
  readonly startedAtEpochMs: number;
  readonly bytesIn: number;
  readonly bytesOut: number;
}

/** What happens to a connection without changing its state. */
export type IkeEvent =
  | { readonly event: 'session_up'; readonly session: SessionReport }
  | { readonly event: 'session_down'; readonly session: SessionReport; readonly problem: Problem }
  | {
      readonly event: 'login';
      readonly user: string;
      readonly method: LoginMethod;
      readonly remote: string;
    }
  | {
      readonly event: 'login_failed';
      readonly user: string | null;
      readonly remote: string;
      readonly reason: string;
      readonly reason_code: string;
    }
  | { readonly event: 'rekey'; readonly sa: 'child' | 'ike' }
  | { readonly event: 'peer_moved'; readonly remote: string; readonly port: number };
