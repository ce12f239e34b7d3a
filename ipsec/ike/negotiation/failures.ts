// Why a negotiation failed, in words that say what to change.
import type { Family } from '../../ip/address.js';
import { describeIdentity, formatIdentity } from '../../pki/identity.js';
import type { Identity } from '../../pki/identity.js';
import { describePattern, isPattern } from '../../pki/identity-pattern.js';
import type { IdentityPattern, RemoteId } from '../../pki/identity-pattern.js';
import { FatalError, IkeError, shortened, temporary } from '../message/errors.js';
import type { Problem } from '../message/errors.js';
import { Exchange, nameOf, Notify, ProtocolId } from '../message/numbers.js';
import type { Notification } from '../message/payloads.js';
import type { Proposal } from '../message/sa-payload.js';
import type { ChildSettings } from '../settings.js';
import {
  choose,
  formatProposal,
  formatProposals,
  whatDiffers,
  withoutKeyExchange,
} from './proposals.js';
import { formatTraffic } from './traffic-selectors.js';
import type { TrafficSelectors } from './traffic-selectors.js';

const MAX_QUOTED_PROPOSALS = 12;
const PFS_FIX = 'make both ends name the same group for the Child SA, or none';

const WINDOWS_FIX =
  'this looks like Windows with its default algorithms, which are too weak (group 2, SHA1); there, run Set-VpnConnectionIPsecConfiguration -ConnectionName NAME -EncryptionMethod GCMAES256 -IntegrityCheckMethod SHA256 -DHGroup ECP256 -CipherTransformConstants GCMAES256 -AuthenticationTransformConstants GCMAES256 -PfsGroup None';

export const IKEV1_PEER = new IkeError(
  'ikev1_peer',
  'the peer speaks IKEv1, and espgate only IKEv2; switch the peer to IKEv2',
);

export function subjectOf({ name }: ChildSettings): string {
  return `the Child SA "${name}"`;
}

export function quoteIdentity(identity: Identity | IdentityPattern): string {
  return shortened(isPattern(identity) ? describePattern(identity) : describeIdentity(identity));
}

export function rejected({ code, reason }: Problem): IkeError {
  return new IkeError(code, reason, { type: Notify.AUTHENTICATION_FAILED });
}

export function wrongIdentity(received: Identity, expected: Identity | IdentityPattern): IkeError {
  const facts = `the peer identifies as ${quoteIdentity(received)}, and we expect ${quoteIdentity(expected)}`;
  return !isPattern(expected) && formatIdentity(received) === formatIdentity(expected)
    ? rejected({
        code: 'identity_type',
        reason: `${facts}: the same text, but another type; force the type in remote_id with a prefix such as fqdn:`,
      })
    : rejected({
        code: 'unknown_identity',
        reason: `${facts}; if that is the right peer, set remote_id to what it sends`,
      });
}

const EVIDENCE = {
  psk: 'has the same pre-shared key',
  certificate: 'trusts our certificate',
  eap: 'accepts our login',
};

export function authenticationRefused(
  own: Identity,
  remoteId: RemoteId,
  method: keyof typeof EVIDENCE,
  hasPpk = false,
): IkeError {
  const expected = remoteId === 'any' ? '' : `, goes by ${quoteIdentity(remoteId)}`;
  const reason = `the peer refused our authentication as ${quoteIdentity(own)}; check that it expects this identity${expected}, and ${EVIDENCE[method]}${hasPpk ? ', and has the same PPK under the same id' : ''}`;
  return new IkeError('authentication_refused', reason);
}

export const REJECTED_AFTER_AUTH: Problem = {
  code: 'authentication_refused',
  reason:
    'the peer authenticated, and then rejected us; check that it expects our local_id, and has our secret or trusts our CA',
};

export function noAnswer(
  exchange: number,
  { address, port }: { address: string; port: number },
): IkeError {
  const silence = `${nameOf(Exchange, exchange)} gets no answer from ${address} on UDP port ${port}`;
  switch (exchange) {
    case Exchange.IKE_SA_INIT:
      return new FatalError(
        'no_answer',
        `${silence}; check that the peer runs IKEv2, knows our address, and that no firewall blocks the port`,
      );
    case Exchange.IKE_INTERMEDIATE:
    case Exchange.IKE_AUTH:
      return new FatalError(
        'no_answer',
        `${silence}, though IKE_SA_INIT got one; check that no firewall blocks that port or drops large packets`,
      );
    default:
      return new FatalError(
        'peer_dead',
        `the peer is silent: ${silence}; check the peer and the network`,
      );
  }
}

export function natForbidsRaw(): IkeError {
  const reason =
    'there is a NAT on the way, or the peer asks for UDP; remove "encap: raw", or set it at the peer too';
  return new IkeError('nat_detected', reason, { type: Notify.AUTHENTICATION_FAILED });
}

/** What we asked of the peer. */
export interface Asked {
  /** Such as "the IKE SA". */
  readonly subject: string;
  readonly proposals: readonly Proposal[];
  readonly traffic?: TrafficSelectors;
  /** The same proposals have worked before, without their groups. */
  readonly suspectsPfs?: boolean;
  /** We asked for a virtual IP, and got none. */
  readonly wantsAddress?: boolean;
}

/** An error notify from the peer, so nothing was made on its side. */
export class PeerRefusal extends IkeError {
  constructor(
    readonly type: number,
    code: string,
    reason: string,
  ) {
    super(code, reason);
  }
}

/** The peer's state does not fit the request just now (RFC 7296 §2.25, RFC 9370 §2.2.4). */
export function isPutOff(error?: IkeError): boolean {
  const type = error instanceof PeerRefusal && error.type;
  return type === Notify.TEMPORARY_FAILURE || type === Notify.STATE_NOT_FOUND;
}

export function explainRefusal({ type }: Notification, asked: Asked): IkeError {
  const refused = `the peer refused ${asked.subject} with ${nameOf(Notify, type)}`;
  const offer = `we offered ${formatProposals(asked.proposals)}`;
  const selectors = asked.traffic && `we asked for ${formatTraffic(asked.traffic)}`;
  switch (type) {
    case Notify.TEMPORARY_FAILURE:
      return new PeerRefusal(type, temporary(refused).code, refused);
    case Notify.INVALID_SYNTAX:
      return new FatalError('peer_refused', `${refused}; its log may say why`);
    case Notify.INVALID_MAJOR_VERSION:
      return IKEV1_PEER;
    case Notify.NO_PROPOSAL_CHOSEN:
    case Notify.INVALID_KE_PAYLOAD:
      if (asked.suspectsPfs) {
        return new PeerRefusal(
          type,
          'pfs_mismatch',
          `${refused}, and PFS is the likely cause: ${offer}; ${PFS_FIX}`,
        );
      }
      // Some peers answer the same when they do not know our address, or dislike the selectors.
      return new PeerRefusal(
        type,
        'no_proposal',
        `${refused}: ${offer}; compare that with the peer's list, and check ${selectors ? `its subnets (${selectors})` : 'that it knows our address'}`,
      );
    case Notify.TS_UNACCEPTABLE:
    case Notify.SINGLE_PAIR_REQUIRED:
      if (asked.wantsAddress) {
        return new PeerRefusal(
          type,
          NO_ADDRESS_GIVEN.code,
          `${refused} (${selectors}), and ${NO_ADDRESS_GIVEN.reason}`,
        );
      }
      return new PeerRefusal(
        type,
        'selectors_refused',
        `${refused}: ${selectors ?? offer}; make the peer's subnets mirror ours`,
      );
    case Notify.FAILED_CP_REQUIRED:
      return new FatalError(
        'virtual_ip_required',
        `${refused}: it wants to assign us an address; set "virtual_ip: true" in place of local_subnets`,
      );
    case Notify.INTERNAL_ADDRESS_FAILURE:
      return new PeerRefusal(
        type,
        NO_ADDRESS_GIVEN.code,
        `${refused}: it has no virtual IP for us, as its pool is full or it has none; if it has none, set local_subnets in place of virtual_ip`,
      );
    default:
      return new PeerRefusal(type, 'peer_refused', `${refused}; its log may say why`);
  }
}

export function noCommonProposal(
  subject: string,
  ours: readonly Proposal[],
  theirs: readonly Proposal[],
): IkeError {
  const quoted = theirs.slice(0, MAX_QUOTED_PROPOSALS);
  const lists = `the peer offered ${shortened(formatProposals(quoted))}, and we take ${formatProposals(ours)}`;
  if (isWindowsDefault(theirs))
    return new IkeError('no_proposal', `no proposal fits ${subject}: ${WINDOWS_FIX}; ${lists}`);
  const isAboutPfs =
    ours.every(({ protocol }) => protocol !== ProtocolId.ike) &&
    choose(ours.map(withoutKeyExchange), quoted.map(withoutKeyExchange)) !== undefined;
  return isAboutPfs
    ? new IkeError('pfs_mismatch', `the ends disagree on PFS for ${subject}: ${lists}; ${PFS_FIX}`)
    : new IkeError(
        'no_proposal',
        `no proposal fits ${subject}, as the ends differ in ${whatDiffers(ours, quoted)}: ${lists}; change either list`,
      );
}

/** Windows lists each combination as a proposal of its own, with 3DES among them. */
function isWindowsDefault(offers: readonly Proposal[]): boolean {
  const lists = offers.map((offer) => formatProposal(offer).split('-'));
  const weakest = offers[0]?.protocol === ProtocolId.ike ? 'modp1024' : 'sha1';
  return (
    lists.length > 2 &&
    lists.every((list) => list.includes(weakest)) &&
    lists.some((list) => list.includes('3des'))
  );
}

/** A redirect to our own address (RFC 5685) would spare the refusal, but crashes strongSwan 5.9.8. */
export function chosenTooEarly(suite: Proposal): IkeError {
  return rejected({
    code: 'no_proposal',
    reason: `before we knew the peer, we chose another tunnel's ${formatProposals([suite])} from its offer; its next attempt gets this tunnel's algorithms; have it offer only those, or give both tunnels the same ike`,
  });
}

export function noCommonTraffic(
  ours: readonly TrafficSelectors[],
  theirs: TrafficSelectors,
): IkeError {
  const reason = `the peer's selectors do not fit ours: it has ${formatTraffic(theirs)}, and we have ${shortened(ours.map(formatTraffic).join(', '))} (local <-> remote); make the subnets mirror each other`;
  return new IkeError('selectors_refused', reason, { type: Notify.TS_UNACCEPTABLE });
}

export const POOL_FULL = 'pool_full';

export const NO_ADDRESS_GIVEN: Problem = {
  code: 'no_virtual_ip',
  reason:
    'the peer gave us no virtual IP that we can use; give it a pool, or set local_subnets in place of virtual_ip',
};

export function noAddressAsked(): IkeError {
  const reason =
    'the peer asks for no virtual IP, and this tunnel has a pool; have it ask for one, or give it a tunnel with remote_subnets';
  return new IkeError('virtual_ip_required', reason, { type: Notify.FAILED_CP_REQUIRED });
}

export const NO_POOL = new IkeError(
  'no_pool',
  'the peer asks for a virtual IP, and this tunnel has no pool; set pool in place of remote_subnets, or have the peer ask for none',
  { type: Notify.INTERNAL_ADDRESS_FAILURE },
);

export function noAddressLeft(asked: readonly Family[], pooled: readonly Family[]): IkeError {
  const refusal = { type: Notify.INTERNAL_ADDRESS_FAILURE };
  if (asked.some((family) => pooled.includes(family))) {
    const reason = 'a client was refused, as every address of the pool is in use; make pool larger';
    return new IkeError(POOL_FULL, reason, refusal);
  }
  const reason = `the client asks only for an IPv${asked[0]} address, and the pool has none; add that family to pool`;
  return new IkeError('no_pool', reason, refusal);
}
