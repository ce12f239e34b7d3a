// Asking for a Child SA, new or as a rekey (RFC 7296 §1.3.1, §1.3.3).
import { uint32 } from '../message/bytes.js';
import { IkeError } from '../message/errors.js';
import { Notify, ProtocolId } from '../message/numbers.js';
import { notification, parseChildSpi } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { Proposal } from '../message/sa-payload.js';
import { noCommonTraffic, PeerRefusal, subjectOf } from '../negotiation/failures.js';
import { seedOf, wipe } from '../negotiation/keys.js';
import { isKeyExchange } from '../negotiation/proposals.js';
import {
  containsTraffic,
  formatTraffic,
  narrow,
  readTraffic,
} from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSa, ChildTerms, SpiAndCpi } from '../sa/child-sa.js';
import type { IkeContext } from '../sa/context.js';
import { OwnRekey } from '../sa/rekey.js';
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
import { gatherSecrets, requestCreateChildSa } from './create-child-sa.js';
import type { Accepted, Choice } from './create-child-sa.js';

/** Our half of the negotiation. It holds an SPI until it is released. */
export class ChildOffer {
  readonly inbound: SpiAndCpi;

  constructor(
    private readonly context: IkeContext,
    readonly subject: Pick<ChildTerms, 'settings' | 'policy'>,
    readonly traffic: TrafficSelectors,
  ) {
    this.inbound = reserveSpiAndCpi(context.keying, subject.settings, subject.settings.ipcomp);
  }

  get spi(): Uint8Array {
    return uint32(this.inbound.spi);
  }

  get payloads(): Payload[] {
    return childPayloads(this.subject.settings, this.inbound, this.traffic, 'initiator');
  }

  /** Installs what the peer answered, cut down to what we asked for. It does not send yet. */
  install(
    session: Session,
    response: Payloads,
    { suite, spi }: Choice,
    seed: readonly Uint8Array[],
  ): ChildSa {
    const { settings } = this.subject;
    checkMode(settings, response, 'initiator', session.path);
    const answered = asSeenHere(readTraffic(response, 'initiator'), settings, session.path);
    // A client made its first offer before it knew its address.
    const asked = session.assignment
      ? narrow(this.traffic, session.wantedChildren[0].allowed)
      : this.traffic;
    const traffic = asked && narrow(answered, asked);
    if (traffic === undefined) throw noCommonTraffic([asked ?? this.traffic], answered);
    const cpi = settings.ipcomp ? readCpi(response) : undefined;
    const inbound = cpi === undefined ? { spi: this.inbound.spi } : this.inbound;
    const terms = {
      ...traffic,
      settings,
      policy: this.subject.policy,
      suite,
      inbound,
      outbound: { spi: parseChildSpi(spi), cpi },
      tfcPadTo: readTfcPadding(response, settings),
    };
    if (session.running?.deletedSpis.has(terms.outbound.spi)) {
      throw new IkeError(
        'peer_closed',
        `the peer deleted ${subjectOf(settings)} as soon as it was made`,
      );
    }
    checkOwnership(session, terms);
    return session.peer.children.install(
      session,
      terms,
      session.sa.keys.forChild(suite, seed),
      'initiator',
    );
  }

  /** After a failure on our side, the peer may hold its half. */
  withdraw(session: Session, error: unknown): void {
    if (error instanceof PeerRefusal) return;
    session.pendingDeletes.push({
      protocol: ProtocolId[protocolOf(this.subject.settings)],
      spis: [this.inbound.spi],
    });
  }

  release(): void {
    this.context.keying.releaseSpi(protocolOf(this.subject.settings), this.inbound.spi);
  }
}

export function* createChild(
  session: Session,
  wanted: WantedChild,
  traffic: TrafficSelectors,
): Task {
  const { children } = session.peer;
  const offer = new ChildOffer(session.context, wanted, traffic);
  // A duplicate that appears meanwhile is on a colliding session, and goes with the loser.
  const earlier = children.near(traffic).filter(({ owner }) => owner !== session.takeover?.old);
  const child = yield* negotiate(session, offer, undefined, () => true);
  if (child === undefined) return;
  if (earlier.some((other) => other.isCurrent && containsTraffic(other.terms, child.terms))) {
    children.retire(child);
    const reason = `we asked for ${formatTraffic(traffic)}, and the peer gave only what had a Child SA already; make its subnets mirror ours`;
    throw new IkeError('selectors_refused', reason);
  }
  children.activate(child);
  session.connection.onChildUp(session, child);
}

export function* rekeyChild(session: Session, old: ChildSa): Task {
  const { terms } = old;
  const { children } = session.peer;
  const ownRekey = (old.ownRekey = new OwnRekey());
  let hasWon = false;
  try {
    const fresh = yield* negotiate(
      session,
      new ChildOffer(session.context, terms, terms),
      old,
      (accepted) => {
        hasWon = ownRekey.wins(accepted.nonces);
        if (hasWon && session.followUp?.acceptance.replaces === old) session.followUp.end();
        // The loser of a collision skips the additional key exchanges (RFC 9370 §2.2.4).
        return hasWon || accepted.suite.additionalGroups.length === 0;
      },
    );
    if (fresh === undefined) return;
    if (hasWon) children.activate(fresh);
    children.retire(hasWon ? old : fresh);
    session.connection.onRekeyed('child-rekey');
  } catch (error) {
    if (!(error instanceof PeerRefusal && error.type === Notify.CHILD_SA_NOT_FOUND)) throw error;
    if (old.isCurrent) session.connection.replaceLostChild(session, old, error);
  } finally {
    old.ownRekey = undefined;
  }
}

function* negotiate(
  session: Session,
  offer: ChildOffer,
  old: ChildSa | undefined,
  goesOn: (accepted: Accepted) => boolean,
): Task<ChildSa | undefined> {
  const { sa } = session;
  const { settings } = offer.subject;
  try {
    const accepted = yield* requestCreateChildSa(sa, {
      subject: old ? `the rekey of ${subjectOf(settings)}` : subjectOf(settings),
      proposals: old && session.connection.settings.pool ? forClient(old) : settings.proposals,
      traffic: offer.traffic,
      suspectsPfs: old !== undefined,
      spi: offer.spi,
      likelyGroups: [old?.terms.suite.group, sa.keys.suite.group],
      before: old ? [rekeyNotification(old)] : [],
      after: offer.payloads,
    });
    if (!goesOn(accepted)) return undefined;
    const secrets = yield* gatherSecrets(sa, accepted);
    try {
      return offer.install(session, accepted.response, accepted, seedOf(accepted.nonces, secrets));
    } finally {
      wipe(secrets);
    }
  } catch (error) {
    offer.withdraw(session, error);
    throw error;
  } finally {
    offer.release();
  }
}

/** Windows fails a rekey that names any group, so a client gets PFS only if it has used or wants it. */
function forClient({ terms: { settings, suite }, hasFailedRekey }: ChildSa): readonly Proposal[] {
  const plain = settings.proposals.filter(({ transforms }) => !transforms.some(isKeyExchange));
  return suite.group || hasFailedRekey || plain.length === 0 ? settings.proposals : plain;
}

function rekeyNotification({ terms }: ChildSa): Payload {
  return notification({
    type: Notify.REKEY_SA,
    protocol: terms.suite.protocol,
    spi: uint32(terms.inbound.spi),
  });
}
