// Answering a request for a Child SA, new or as a rekey (RFC 7296 §1.3.1, §2.9, §2.25.1).
import { uint32 } from '../message/bytes.js';
import { readAddressRequest } from '../message/cp-payload.js';
import { IkeError, temporary } from '../message/errors.js';
import { Notify, PayloadType } from '../message/numbers.js';
import { findKe, parseChildSpi } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import { answerPayload, readProposals } from '../message/sa-payload.js';
import type { WireProposal } from '../message/sa-payload.js';
import {
  NO_POOL,
  noAddressAsked,
  noCommonProposal,
  noCommonTraffic,
  subjectOf,
} from '../negotiation/failures.js';
import { seedOf } from '../negotiation/keys.js';
import type { ByRole } from '../negotiation/keys.js';
import { chooserOf, withoutKeyExchange } from '../negotiation/proposals.js';
import type { Suite } from '../negotiation/proposals.js';
import {
  containsTraffic,
  narrow,
  readTraffic,
  sharesTraffic,
} from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSa, ChildTerms } from '../sa/child-sa.js';
import type { Acceptance } from '../sa/follow-up.js';
import type { IkeSa } from '../sa/ike-sa.js';
import type { IkePath } from '../sa/path.js';
import type { Session } from '../sa/session.js';
import type { Task } from '../sa/task.js';
import type { WantedChild } from '../sa/wanted-child.js';
import { protocolOf } from '../settings.js';
import {
  asSeenHere,
  checkMode,
  checkOwnership,
  childPayloads,
  readCpi,
  readTfcPadding,
  reserveSpiAndCpi,
} from './child-sa-terms.js';
import { answerConfiguration } from './configuration.js';
import { answerCreateChildSa } from './create-child-sa.js';

const MAX_CHILDREN_PER_PEER = 1024;

interface Fit {
  readonly wanted: WantedChild;
  readonly traffic: TrafficSelectors;
}

interface Match extends Fit {
  readonly suite: Suite;
  readonly offer: WireProposal;
}

export function* answerChild(session: Session, sa: IkeSa, request: Payloads): Task {
  checkIkeSa(session, sa);
  const old = findRekeyed(session, request);
  const match = findMatch(session, findFits(session, request, old), request, true);
  yield* answerCreateChildSa(
    session,
    sa,
    request,
    new ChildAcceptance(session, sa, request, match, old),
  );
}

/** What IKE_AUTH asks for: an address, a Child SA, both or neither. Returns the payloads that give it. */
export function answerFirstChild(
  session: Session,
  request: Payloads,
  nonces: ByRole<Uint8Array>,
): Payload[] {
  const configuration = answerConfiguration(session, request);
  if (request.all(PayloadType.SA).length === 0) return configuration;
  const match = findMatch(session, findFits(session, request), request, false);
  const acceptance = new ChildAcceptance(session, session.sa, request, match);
  try {
    const { sa, others } = acceptance.admit(nonces);
    acceptance.complete([], nonces);
    return [...configuration, sa, ...others];
  } finally {
    acceptance.release();
  }
}

export function canServe(
  wantedChildren: readonly WantedChild[],
  request: Payloads,
  path: IkePath,
): boolean {
  const requested = readTraffic(request, 'responder');
  return wantedChildren.some((wanted) => fit(wanted, requested, path) !== undefined);
}

class ChildAcceptance implements Acceptance {
  readonly suite: Suite;
  #terms?: ChildTerms;

  constructor(
    private readonly session: Session,
    private readonly sa: IkeSa,
    private readonly request: Payloads,
    private readonly match: Match,
    readonly replaces?: ChildSa,
  ) {
    this.suite = match.suite;
  }

  admit(nonces: ByRole<Uint8Array>): { sa: Payload; others: Payload[] } {
    const { session, request, replaces } = this;
    const { wanted, traffic, suite, offer } = this.match;
    const { settings } = wanted;
    checkIkeSa(session, this.sa);
    checkMode(settings, request, 'responder', session.path);
    checkRoom(session, traffic, replaces);
    checkOwnership(session, traffic);
    const outbound = {
      spi: parseChildSpi(offer.spi),
      cpi: settings.ipcomp ? readCpi(request) : undefined,
    };
    replaces?.ownRekey?.collideWith(nonces);
    const inbound = reserveSpiAndCpi(session.context.keying, settings, outbound.cpi !== undefined);
    this.#terms = {
      local: traffic.local,
      remote: traffic.remote,
      settings,
      policy: wanted.policy,
      suite,
      inbound,
      outbound,
      tfcPadTo: readTfcPadding(request, settings),
    };
    return {
      sa: answerPayload(suite, offer, uint32(inbound.spi)),
      others: childPayloads(settings, inbound, traffic, 'responder'),
    };
  }

  complete(secrets: readonly Uint8Array[], nonces: ByRole<Uint8Array>): void {
    const { session, replaces } = this;
    const { children } = session.peer;
    if (this.#terms === undefined) throw new TypeError('the Child SA was not admitted');
    checkOwnership(session, this.#terms);
    const keys = this.sa.keys.forChild(this.suite, seedOf(nonces, secrets));
    const child = children.install(session, this.#terms, keys, 'responder');
    children.standBy(child, replaces);
    if (replaces) return session.connection.onRekeyed('child-rekey');
    // The peer may be about to ask for more, and asking at the same time would make duplicates.
    for (const { backoff } of session.wantedChildren) backoff.deferToPeer();
    this.match.wanted.backoff.succeed();
    session.connection.onChildUp(session, child);
  }

  release(): void {
    if (this.#terms === undefined) return;
    this.session.context.keying.releaseSpi(
      protocolOf(this.#terms.settings),
      this.#terms.inbound.spi,
    );
  }
}

function checkIkeSa(session: Session, sa: IkeSa): void {
  if (session.isOver || session.ownRekey || sa !== session.sa)
    throw temporary('the IKE SA is being replaced');
}

function checkRoom(session: Session, traffic: TrafficSelectors, old?: ChildSa): void {
  if (old && old.state !== 'live') throw temporary('the Child SA is being deleted');
  const asked = session.running?.exchange.creates;
  if (!old && asked && sharesTraffic(asked, traffic))
    throw temporary('we are asking for the same Child SA');
  if (session.peer.children.all.length < MAX_CHILDREN_PER_PEER * (old ? 2 : 1)) return;
  const reason = `the peer asks for more than ${MAX_CHILDREN_PER_PEER} Child SAs; combine its subnets`;
  throw new IkeError('too_many_children', reason, { type: Notify.NO_ADDITIONAL_SAS });
}

function findRekeyed(session: Session, request: Payloads): ChildSa | undefined {
  const rekey = request.notification(Notify.REKEY_SA);
  if (rekey === undefined) return undefined;
  const { protocol } = rekey;
  const spi = parseChildSpi(rekey.spi);
  const old = session.children.find(
    ({ terms }) => terms.suite.protocol === protocol && terms.outbound.spi === spi,
  );
  if (old !== undefined) return old;
  const error = temporary('the peer rekeys a Child SA that we do not have');
  // It may be the one whose answer is still on its way to us.
  if (session.running?.exchange.concernsChild) throw error;
  throw new IkeError(error.code, error.reason, {
    type: Notify.CHILD_SA_NOT_FOUND,
    protocol,
    spi: rekey.spi,
  });
}

function fit(
  wanted: WantedChild,
  requested: TrafficSelectors,
  path: IkePath,
  old?: ChildSa,
): (Fit & { rank: number }) | undefined {
  const offered = asSeenHere(requested, wanted.settings, path);
  // A rekey keeps its selectors, even if the peer offers more (§2.9.2).
  const traffic =
    old && containsTraffic(offered, old.terms) ? old.terms : narrow(offered, wanted.allowed);
  if (traffic === undefined) return undefined;
  const first = { local: offered.local.slice(0, 1), remote: offered.remote.slice(0, 1) };
  return {
    wanted,
    traffic,
    rank: Number(containsTraffic(traffic, offered)) + Number(containsTraffic(traffic, first)),
  };
}

/** Best first: those that take all that was offered, and then those that take its first choice. */
function findFits(session: Session, request: Payloads, old?: ChildSa): Fit[] {
  const { pool } = session.connection.settings;
  if (pool && !session.assignment) throw noAddressAsked();
  const requested = readTraffic(request, 'responder');
  const mayServe = ({ settings }: WantedChild): boolean => !old || settings === old.terms.settings;
  const fits = session
    .wantedNear(requested)
    .filter(mayServe)
    .flatMap((wanted) => fit(wanted, requested, session.path, old) ?? []);
  if (fits.length > 0) return fits.sort((a, b) => b.rank - a.rank);
  if (!pool && readAddressRequest(request)) throw NO_POOL;
  throw noCommonTraffic(
    session.wantedChildren
      .filter(mayServe)
      .map(({ configured, allowed }) => (pool ? allowed : configured)),
    requested,
  );
}

function findMatch(
  { connection }: Session,
  fits: readonly Fit[],
  request: Payloads,
  hasKeyExchange: boolean,
): Match {
  const offers = readProposals(request);
  const theirs = hasKeyExchange ? offers : offers.map(withoutKeyExchange);
  const oursFor = ({ wanted: { settings } }: Fit): ChildTerms['settings']['proposals'] =>
    hasKeyExchange ? settings.proposals : settings.proposals.map(withoutKeyExchange);
  for (const each of fits) {
    const choice = chooserOf(connection.settings)(oursFor(each), theirs, findKe(request)?.groupId);
    if (choice) return { ...each, ...choice };
  }
  throw noCommonProposal(subjectOf(fits[0].wanted.settings), oursFor(fits[0]), theirs);
}
