// What both ends say about a Child SA beside its proposals, and what both check.
import type { Keying } from '../../keying.js';
import { identityKey } from '../../pki/identity.js';
import type { Identity } from '../../pki/identity.js';
import { anyOverlap } from '../../spd/selector-index.js';
import { contains, prefixSelector } from '../../spd/selector.js';
import type { Selector } from '../../spd/selector.js';
import { concat, uint16, uint8s } from '../message/bytes.js';
import { IkeError } from '../message/errors.js';
import { Notify } from '../message/numbers.js';
import { notifyIf } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { quoteIdentity, subjectOf } from '../negotiation/failures.js';
import type { Role } from '../negotiation/keys.js';
import { formatTraffic, sharesTraffic, trafficPayloads } from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { SpiAndCpi } from '../sa/child-sa.js';
import type { IkePath } from '../sa/path.js';
import type { Session } from '../sa/session.js';
import { protocolOf } from '../settings.js';
import type { ChildSettings } from '../settings.js';

const IPCOMP_DEFLATE = 2;

/** Sets our SPI aside until `releaseSpi`. */
export function reserveSpiAndCpi(
  keying: Keying,
  settings: ChildSettings,
  compresses: boolean,
): SpiAndCpi {
  return {
    spi: keying.reserveSpi(protocolOf(settings)),
    cpi: compresses ? keying.reserveSpi('ipcomp') : undefined,
  };
}

export function childPayloads(
  settings: ChildSettings,
  { cpi }: SpiAndCpi,
  traffic: TrafficSelectors,
  role: Role,
): Payload[] {
  return [
    ...trafficPayloads(traffic, role),
    ...notifyIf(settings.mode === 'transport', Notify.USE_TRANSPORT_MODE),
    ...notifyIf(
      cpi !== undefined,
      Notify.IPCOMP_SUPPORTED,
      concat(uint16(cpi ?? 0), uint8s(IPCOMP_DEFLATE)),
    ),
  ];
}

/** The peer's CPI, if it takes DEFLATE (RFC 7296 §2.22). */
export function readCpi(payloads: Payloads): number | undefined {
  const offers = payloads.notifications(Notify.IPCOMP_SUPPORTED).map(({ data }) => data);
  const deflate = offers.find((data) => data[2] === IPCOMP_DEFLATE);
  return deflate && (deflate[0] << 8) | deflate[1];
}

/** A peer may say that it cannot take TFC padding (RFC 7296 §1.3.1, RFC 4303 §2.7). */
export function readTfcPadding(payloads: Payloads, settings: ChildSettings): number | undefined {
  return payloads.says(Notify.ESP_TFC_PADDING_NOT_SUPPORTED) ? undefined : settings.tfcPadTo;
}

/** In transport mode a peer names the hosts as it sees them through a NAT (RFC 7296 §2.23.1). */
export function asSeenHere(
  traffic: TrafficSelectors,
  { mode }: ChildSettings,
  path: IkePath,
): TrafficSelectors {
  if (mode !== 'transport') return traffic;
  const { local, remote } = traffic;
  return {
    local: path.isLocalBehindNat ? readdressed(local, path.local.address) : local,
    remote: path.isRemoteBehindNat ? readdressed(remote, path.remote.address) : remote,
  };
}

function readdressed(selectors: readonly Selector[], address: string): Selector[] {
  const { family, first, last } = prefixSelector(address);
  return selectors.map((each) =>
    each.first === each.last ? { ...each, family, first, last } : each,
  );
}

/** A peer that asks for transport mode can be given a tunnel, but not the reverse (§1.3.1). */
export function checkMode(
  settings: ChildSettings,
  payloads: Payloads,
  role: Role,
  path: IkePath,
): void {
  const theirs = payloads.says(Notify.USE_TRANSPORT_MODE) ? 'transport' : 'tunnel';
  if (theirs !== settings.mode && (role === 'initiator' || theirs === 'tunnel')) {
    const reason = `${subjectOf(settings)} is in ${settings.mode} mode here and in ${theirs} mode at the peer; change either`;
    throw new IkeError('mode_mismatch', reason);
  }
  if (protocolOf(settings) === 'ah' && path.usesUdp) {
    throw new IkeError(
      'nat_detected',
      `${subjectOf(settings)} uses AH, which cannot cross a NAT; use esp`,
    );
  }
}

/** One peer must not take over the addresses of another (RFC 3948 §5.1, §5.2). */
export function checkOwnership(session: Session, traffic: TrafficSelectors): void {
  const holder = holderInTunnel(session, traffic) ?? holderBehindNat(session, traffic);
  if (holder === undefined) return;
  const reason = `${quoteIdentity(session.identity)} asks for ${formatTraffic(traffic)}, but ${quoteIdentity(holder)} holds some of those addresses; give each peer subnets of its own`;
  throw new IkeError('selectors_refused', reason, { type: Notify.TS_UNACCEPTABLE });
}

/** With `remote_id: any`, a tunnel has many peers. A pool has kept them apart already. */
function holderInTunnel(
  { connection, peer }: Session,
  { remote }: TrafficSelectors,
): Identity | undefined {
  if (connection.settings.pool) return undefined;
  for (const other of connection.peers.values()) {
    if (other !== peer && other.children.all.some(({ terms }) => anyOverlap(terms.remote, remote)))
      return other.identity;
  }
  return undefined;
}

/** A NAT and the hosts behind it all go by its address, which no configuration shows. */
function holderBehindNat(session: Session, traffic: TrafficSelectors): Identity | undefined {
  const address = session.firstRemoteAddress;
  const nat = prefixSelector(address);
  const namesNat = ({ remote }: TrafficSelectors): boolean =>
    remote.some((each) => contains(nat, each));
  if (!namesNat(traffic)) return undefined;
  for (const { owner, terms } of session.peer.children.table.values()) {
    if (!session.path.isRemoteBehindNat && !owner.path.isRemoteBehindNat) continue;
    const clashes =
      owner.firstRemoteAddress === address && namesNat(terms) && sharesTraffic(terms, traffic);
    if (clashes && identityKey(owner.identity) !== identityKey(session.identity))
      return owner.identity;
  }
  return undefined;
}
