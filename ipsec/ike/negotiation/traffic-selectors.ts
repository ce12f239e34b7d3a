// The selectors of a Child SA, and how they are narrowed (RFC 7296 §2.9).
import { anyOverlap, containsAll, intersections, widest } from '../../spd/selector-index.js';
import { formatSelector, prefixSelector, withPartnerIn } from '../../spd/selector.js';
import type { Selector } from '../../spd/selector.js';
import { shortened } from '../message/errors.js';
import { PayloadType } from '../message/numbers.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { MAX_SELECTORS, parseSelectors, selectorPayload } from '../message/ts-payload.js';
import type { Ends } from '../settings.js';
import type { Role } from './keys.js';

export interface TrafficSelectors {
  readonly local: readonly Selector[];
  readonly remote: readonly Selector[];
}

/** Enough to fill what `shortened` keeps. An odd range is slow to print. */
const MAX_QUOTED_SELECTORS = 40;

/** Lists that cross each other can have the product of their lengths in common. */
const MAX_INTERSECTIONS = 4 * MAX_SELECTORS;

const PAYLOAD_TYPES = {
  initiator: { local: PayloadType.TSi, remote: PayloadType.TSr },
  responder: { local: PayloadType.TSr, remote: PayloadType.TSi },
} as const;

/** `role` is ours in the exchange. */
export function trafficPayloads({ local, remote }: TrafficSelectors, role: Role): Payload[] {
  const [initiator, responder] = role === 'initiator' ? [local, remote] : [remote, local];
  return [selectorPayload(PayloadType.TSi, initiator), selectorPayload(PayloadType.TSr, responder)];
}

export function readTraffic(payloads: Payloads, role: Role): TrafficSelectors {
  const { local, remote } = PAYLOAD_TYPES[role];
  return {
    local: parseSelectors(payloads.require(local)),
    remote: parseSelectors(payloads.require(remote)),
  };
}

/** What both allow, in the order of `offered`, if that is anything. */
export function narrow(
  offered: TrafficSelectors,
  allowed: TrafficSelectors,
): TrafficSelectors | undefined {
  if (!sharesTraffic(offered, allowed)) return undefined;
  const local = commonSelectors(offered.local, allowed.local);
  const remote = commonSelectors(offered.remote, allowed.remote);
  const paired = { local: withPartnerIn(remote, local), remote: withPartnerIn(local, remote) };
  return paired.local.length > 0 ? paired : undefined;
}

export function containsTraffic(outer: TrafficSelectors, inner: TrafficSelectors): boolean {
  return containsAll(outer.local, inner.local) && containsAll(outer.remote, inner.remote);
}

export function sharesTraffic(a: TrafficSelectors, b: TrafficSelectors): boolean {
  return anyOverlap(a.local, b.local) && anyOverlap(a.remote, b.remote);
}

/** All that transport mode can carry. */
export function trafficBetween({ local, remote }: Ends): TrafficSelectors {
  return { local: [prefixSelector(local)], remote: [prefixSelector(remote)] };
}

export function formatTraffic({ local, remote }: TrafficSelectors): string {
  const format = (side: readonly Selector[]): string =>
    shortened(side.slice(0, MAX_QUOTED_SELECTORS).map(formatSelector).join(' '));
  return `${format(local)} <-> ${format(remote)}`;
}

function commonSelectors(offered: readonly Selector[], allowed: readonly Selector[]): Selector[] {
  return widest(intersections(offered, allowed, MAX_INTERSECTIONS)).slice(0, MAX_SELECTORS);
}
