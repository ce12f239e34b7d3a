// One configured tunnel: the peers that are connected to it, and what it wants of them.
import { recheckLogin } from '../../eap/admission.js';
import type { InstalledChild } from '../../keying.js';
import type { Credentials, Validity } from '../../pki/credentials.js';
import { formatIdentity, identityKey } from '../../pki/identity.js';
import type { Selector } from '../../spd/selector.js';
import type { Connection, ConnectionReport } from '../api.js';
import type { Authenticated, Handshake } from '../exchanges/handshake.js';
import { answerRequests } from '../exchanges/incoming-requests.js';
import { pendingExchanges } from '../exchanges/next-exchange.js';
import type { Assignment } from '../message/cp-payload.js';
import { temporary } from '../message/errors.js';
import type { Problem } from '../message/errors.js';
import { rejected, REJECTED_AFTER_AUTH } from '../negotiation/failures.js';
import type { Pad } from '../negotiation/pad.js';
import { formatProposal } from '../negotiation/proposals.js';
import { PskRotation } from '../negotiation/psk-rotation.js';
import { RsaPaddings } from '../negotiation/rsa-padding.js';
import { formatTraffic } from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSa, ChildSaTable } from '../sa/child-sa.js';
import type { IkeContext } from '../sa/context.js';
import type { Closing, IkeSaTable } from '../sa/ike-sa.js';
import { moveOwnEnd } from '../sa/mobility.js';
import type { IkePath } from '../sa/path.js';
import { Peer } from '../sa/peer.js';
import { Session } from '../sa/session.js';
import type { ErrorKind, SessionExchanges, SessionOwner } from '../sa/session.js';
import { WantedChild } from '../sa/wanted-child.js';
import type { ChildSettings, ConnectionHost, ConnectionSettings, Ends } from '../settings.js';
import { prove, rekey } from './commands.js';
import type { InitiationLimit } from './initiation-limit.js';
import { Initiator } from './initiator.js';
import type { InitiatorOwner } from './initiator.js';
import { PeerDeletions } from './peer-deletions.js';
import { LastErrors, missingAt, oneWay, reportOf } from './report.js';
import type { Reportable } from './report.js';

/** With `remote_id: any`, whoever has the secret can make up identities. */
const MAX_PEERS = 10_000;

const CLOSED = { code: 'closed', reason: 'the tunnel was stopped' };
const RESTARTED = { code: 'restarted', reason: 'the tunnel was restarted' };
const ADDRESS_CHANGED = { code: 'restarted', reason: 'our address has changed' };
const ADDRESS_LOST = { code: 'restarted', reason: 'our address has left this host' };

const EXCHANGES: SessionExchanges = { pendingExchanges, answerRequests };

/** What the connections of one IKE instance have in common. */
export interface Shared {
  readonly context: IkeContext;
  readonly ikeSas: IkeSaTable;
  readonly childSas: ChildSaTable;
  readonly pad: Pad<IkeConnection>;
  readonly initiationLimit: InitiationLimit;
}

export class IkeConnection implements Connection, InitiatorOwner, SessionOwner, Reportable {
  readonly lastErrors: LastErrors;
  readonly deletions = new PeerDeletions();
  readonly initiator: Initiator;
  readonly rsaPaddings: RsaPaddings;
  readonly pskRotation = new PskRotation(() => this.#predecessor?.succession.isProving === true);
  readonly peers = new Map<string, Peer<Session>>();
  isClosed = false;
  assignment?: Assignment;
  /** Children that traffic or the operator has called for, with the packet that did. */
  readonly #wanted = new Map<ChildSettings, TrafficSelectors | undefined>();
  /** Our address on the latest route. It outlasts the gap between one address and the next. */
  #localAddress?: string;
  #mayCallBack = true;
  /** We connect only because of a packet that anyone could have sent. */
  #isCallingBack = false;
  /** The session for which we last set out to make a successor. */
  #predecessor?: Session;

  constructor(
    protected readonly shared: Shared,
    public settings: ConnectionSettings,
    readonly host: ConnectionHost,
  ) {
    this.lastErrors = new LastErrors(host);
    this.initiator = new Initiator(shared.context, shared.ikeSas, shared.initiationLimit, this);
    this.rsaPaddings = new RsaPaddings(settings.rsaPadding);
    shared.pad.add(this);
  }

  // For the gateway

  setRoute(route: Ends | undefined): void {
    const { initiator } = this;
    const before = initiator.route;
    const isSame = route?.local === before?.local && route?.remote === before?.remote;
    if (this.isClosed) return;
    initiator.route = route;
    if (!isSame) initiator.cancel();
    if (!isSame) initiator.udp.forget();
    if (route) this.#sendFrom(route);
    if (!isSame && before?.remote !== route?.remote) initiator.backoff.reset();
    initiator.initiateIfDue();
  }

  /** One that only waits keeps its SAs, since it could not replace them if the address came back. */
  loseAddress(): void {
    if (this.settings.children.every(({ start }) => start === 'wait')) return;
    this.#disconnect(ADDRESS_LOST, 'close');
  }

  setCredentials(credentials: Credentials): void {
    if (this.isClosed) return;
    this.shared.pad.delete(this);
    this.settings = { ...this.settings, credentials };
    this.shared.pad.add(this);
    this.revalidateAll();
    this.initiator.forgetRefusedPassword();
  }

  revalidateAll(): void {
    for (const session of this.sessions) this.revalidate(session);
  }

  peerCertificates(): (readonly Uint8Array[])[] {
    return this.sessions
      .map(({ handshake }) => handshake.certificates)
      .filter(({ length }) => length > 0);
  }

  acquire(childName: string, local: Selector, remote: Selector): void {
    const child = this.settings.children.find(({ name }) => name === childName);
    if (child === undefined || child.start === 'wait') return;
    this.#want(child, { local: [local], remote: [remote] });
  }

  expire(installed: InstalledChild, limit: 'soft' | 'hard'): void {
    const child = this.shared.childSas.get(installed);
    child?.owner.onExpired(child, limit);
  }

  peerMoved(installed: InstalledChild, address: string, port: number): void {
    const child = this.shared.childSas.get(installed);
    if (port !== 0) child?.owner.onPeerMoved(child, { address, port });
    else if (child) this.initiator.udp.onRawEsp(child);
  }

  refused(installed: InstalledChild, reason: string): void {
    const child = this.shared.childSas.get(installed);
    child?.owner.onRefused(child, reason);
  }

  lost(installed: InstalledChild): void {
    const child = this.shared.childSas.get(installed);
    child?.owner.onLost(child);
  }

  rekey(done: (failure?: string) => void): void {
    rekey(this, done);
  }

  prove(done: (failure?: string) => void): void {
    prove(this, done);
  }

  restart(): void {
    this.#disconnect(RESTARTED, 'delete');
    this.lastErrors.clear('ike', 'child', 'child-rekey', 'ike-rekey');
    this.initiator.backoff.reset();
    this.initiator.forgetRefusedPassword();
    this.initiator.udp.forget();
    this.#isCallingBack = false;
    for (const child of this.settings.children) this.#want(child);
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.shared.pad.delete(this);
    this.#disconnect(CLOSED, 'abandon');
    this.initiator.initiateIfDue();
  }

  senders(): InstalledChild[] {
    return [...this.peers.values()].flatMap(({ children }) =>
      children.senders.map(({ installed }) => installed),
    );
  }

  report(): ConnectionReport {
    return reportOf(this);
  }

  // For handshakes

  get sessions(): Session[] {
    return [...this.peers.values()].flatMap(({ sessions }) => sessions);
  }

  get needsSession(): boolean {
    if (this.isClosed) return false;
    if (this.peers.size > 0) return this.#dueForReauthentication !== undefined;
    return this.settings.children.some((child) => this.wants(child));
  }

  get isOnlyContact(): boolean {
    return this.peers.size === 0 && !this.#isCallingBack && this.shared.pad.isUnique(this);
  }

  wants(child: ChildSettings): boolean {
    return child.start === 'now' || this.#wanted.has(child);
  }

  expectsPeerAt(address: string): boolean {
    return (this.settings.remote ?? this.initiator.route?.remote) === address;
  }

  configure(path: IkePath): void {
    path.via = this.settings.via;
    path.tunnel = this.settings.name;
    path.timeoutMs = this.settings.liveness.timeoutMs;
    path.pathMtu = this.host.pathMtu(path.ends);
  }

  wantedChildrenAt(ends: Ends): WantedChild[] {
    return this.settings.children.map((child) => {
      const wanted = new WantedChild(this.shared.context, child, this.host, ends);
      wanted.trigger = this.#wanted.get(child);
      return wanted;
    });
  }

  /** A reload or a CRL may have come while signatures were computed. */
  checkAuthorized(authenticated: Authenticated): void {
    if (this.isClosed) throw temporary('the tunnel was removed');
    const verdict = this.#recheck(authenticated, this.shared.context.clock.epochMs);
    if ('code' in verdict) throw rejected(verdict);
    if (this.peers.size < MAX_PEERS || this.peers.has(this.peerKey(authenticated))) return;
    throw rejected({
      code: 'too_many_peers',
      reason: `the tunnel has ${MAX_PEERS} peers, which is the most; spread them over several tunnels`,
    });
  }

  establish(
    handshake: Handshake,
    authenticated: Authenticated,
    wantedChildren: readonly WantedChild[],
    isInitialContact: boolean,
  ): Session {
    const { sa, suite } = handshake;
    const key = this.peerKey(authenticated);
    const { context, childSas } = this.shared;
    const peer =
      this.peers.get(key) ??
      new Peer<Session>(context, childSas, key, authenticated.identity, this.settings.unique, () =>
        this.host.onChange(),
      );
    this.peers.set(key, peer);
    this.configure(sa.path);
    const session = new Session(
      this,
      EXCHANGES,
      peer,
      sa,
      handshake.summarize(authenticated),
      wantedChildren,
    );
    // After such a reload, the dates are those of files that are gone.
    session.notAfterMs =
      authenticated.credentials === this.settings.credentials ? authenticated.notAfterMs : 0;
    if (sa.role === 'initiator') this.#predecessor?.handOverTo(session);
    this.#predecessor = undefined;
    this.pskRotation.noteSuccess();
    this.#mayCallBack = false;
    peer.add(session, isInitialContact);
    this.initiator.onEstablished(sa);
    this.initiator.udp.onEstablished(session);
    this.lastErrors.clear('ike', 'child', 'one-way');
    const fields = {
      ...sa.path.ends,
      remote_id: formatIdentity(authenticated.identity),
      ike: formatProposal(suite),
    };
    // A pool has a line of its own for each client.
    this.host.log(this.settings.pool ? 'debug' : 'info', 'authenticated', {
      ...fields,
      encap: sa.path.usesUdp ? 'udp' : 'raw',
    });
    this.host.onChange();
    return session;
  }

  /**
   * Once: the peer seems to use SAs from before our start, so even a tunnel that only waits connects.
   * It sends no INITIAL_CONTACT, which could end the SAs of a gateway that shares our identity.
   */
  callBack(): void {
    if (!this.#mayCallBack) return;
    this.#mayCallBack = false;
    this.#isCallingBack = !this.needsSession;
    for (const child of this.settings.children) this.#want(child);
  }

  onSlow(problem: Problem): void {
    if (this.initiator.onSlow(problem)) return;
    if (this.lastErrors.get('ike') === undefined)
      this.host.log('warn', problem.reason, { reason_code: problem.code });
    this.host.onChange();
  }

  onAttemptFailed(problem: Problem): void {
    if (this.pskRotation.fallsBack()) return this.initiator.initiateSoon();
    this.#predecessor?.succession.settleProofs(
      `the key is not proved, and the tunnel stays as it is: ${problem.reason}`,
    );
    if (this.peers.size === 0) return this.#onDown(problem);
    if (!this.needsSession) return;
    this.lastErrors.note('ike', {
      ...problem,
      reason: `reauthentication failed: ${problem.reason}`,
    });
    this.initiator.backoff.fail();
    this.initiator.initiateSoon();
  }

  onRefusedResponder(): void {
    this.initiator.release();
  }

  onRefusedInitiator(problem: Problem, remote: string): void {
    if (this.peers.size === 0)
      this.lastErrors.note('ike', {
        ...problem,
        reason: `${problem.reason} (the peer is at ${remote})`,
      });
    else this.host.log('warn', problem.reason, { reason_code: problem.code, remote });
  }

  /** Sessions with the same key are one peer's, and share their Child SAs. */
  protected peerKey({ identity, login }: Authenticated): string {
    return login?.isNameUnproven ? `${this.shared.context.nextSessionId}` : identityKey(identity);
  }

  // For sessions

  /** A reload may have renewed a CA, or our own certificate, and then the session goes on. */
  revalidate(session: Session): void {
    const verdict = this.#recheck(session.handshake, session.startedAtEpochMs);
    if ('code' in verdict) session.end(verdict, 'delete');
    else session.notAfterMs = verdict.notAfterMs;
  }

  onChildUp(session: Session, { terms, installed }: ChildSa): void {
    this.initiator.udp.onChildUp(session);
    if (this.lastErrors.get('child') && missingAt(this, session).length === 0)
      this.lastErrors.clear('child');
    const fields = {
      child: terms.settings.name,
      traffic: formatTraffic(terms),
      proposal: formatProposal(terms.suite),
    };
    this.shared.context.keying.whenApplied(() => {
      const { mtu, driver } = installed;
      // Without a producer it was refused, which has a line of its own.
      if (driver !== '') this.host.log('info', 'Child SA up', { ...fields, mtu, driver });
    });
  }

  onRekeyed(kind: 'child-rekey' | 'ike-rekey'): void {
    this.lastErrors.clear(kind);
    this.deletions.forget(kind === 'ike-rekey' ? 'ike' : 'child');
    this.host.log('debug', kind === 'ike-rekey' ? 'rekeyed the IKE SA' : 'rekeyed a Child SA');
    this.host.onEvent?.({ event: 'rekey', sa: kind === 'ike-rekey' ? 'ike' : 'child' });
    this.host.onChange();
  }

  onError(kind: ErrorKind, problem: Problem): void {
    this.lastErrors.note(kind, problem);
    if (kind === 'child') this.initiator.udp.onChildRefused();
  }

  /** Beside another session of the peer, one may send while the other receives. */
  onSampled(session: Session): void {
    this.initiator.udp.onSampled(session);
    const { sessions } = session.peer;
    const isOneWay =
      this.peers.size === 1 &&
      sessions.some(({ liveness }) => liveness.isOneWay) &&
      !sessions.some(({ liveness }) => liveness.isReceiving);
    if (isOneWay) this.lastErrors.note('one-way', oneWay(sessions[0].path));
    else this.lastErrors.clear('one-way');
  }

  stopWanting(child: ChildSettings): void {
    this.#wanted.delete(child);
  }

  /** Removes a child. If that leaves its traffic without an SA, says why and plans a new one. */
  loseChild(session: Session, child: ChildSa, why: Problem): void {
    const { terms } = child;
    const isExpected = child.state !== 'live' || child.ownRekey !== undefined;
    session.peer.children.remove(child);
    if (isExpected || session.peer.children.serves(terms)) return;
    this.deletions.note('child', why, this.shared.context.clock.epochMs - child.times.sinceMs);
    this.lastErrors.note('child', why);
    this.stopWanting(terms.settings);
    session.wantedChildren.find(({ settings }) => settings === terms.settings)?.backoff.fail();
  }

  /** The peer has forgotten a child, so we make another, whoever made the first (§2.25). */
  replaceLostChild(session: Session, child: ChildSa, why: Problem): void {
    this.lastErrors.note('child', why);
    session.peer.children.remove(child);
    this.#want(child.terms.settings);
  }

  onSuccessionChanged(): void {
    this.#predecessor = this.#dueForReauthentication ?? this.#predecessor;
    this.initiator.reconsider();
  }

  onSessionEnded({ peer, handshake, times }: Session, why: Problem): void {
    if (why === REJECTED_AFTER_AUTH) this.rsaPaddings.noteRefusal(peer.identity, handshake.padding);
    if (peer.sessions.length === 0) this.peers.delete(peer.key);
    this.host.onChange();
    if (why === CLOSED || why === RESTARTED) return;
    if (this.peers.size === 0)
      this.deletions.note('ike', why, this.shared.context.clock.epochMs - times.sinceMs);
    if (this.peers.size === 0) this.#onDown(why);
    else
      this.host.log('info', why.reason, {
        reason_code: why.code,
        remote_id: formatIdentity(peer.identity),
      });
  }

  /** Without a route we have initiated nothing, which spares a hub the search. */
  get #dueForReauthentication(): Session | undefined {
    return this.initiator.route && this.sessions.find(({ succession }) => succession.cause);
  }

  #recheck(
    { certificates, login }: Pick<Authenticated, 'certificates' | 'login'>,
    sinceMs: number,
  ): Validity | Problem {
    const { credentials } = this.settings;
    const { clock, options } = this.shared.context;
    const hasCertificates = credentials.kind === 'certificate' && certificates.length > 0;
    const verdict = hasCertificates
      ? credentials.recheck(certificates, clock.epochMs, sinceMs, options.pki)
      : { notAfterMs: Infinity };
    if (!login || 'code' in verdict) return verdict;
    return recheckLogin(login, credentials.logins ?? {}, clock.epochMs, verdict);
  }

  #sendFrom(route: Ends): void {
    const address = route.local;
    const before = this.#localAddress;
    this.#localAddress = address;
    for (const session of this.sessions) {
      const hasMoved = session.path.local.address === before && before !== address;
      if (!hasMoved) session.refreshPath();
      else if (!moveOwnEnd(session, route)) session.end(ADDRESS_CHANGED, 'abandon');
    }
  }

  #onDown(why: Problem): void {
    this.lastErrors.note('ike', why, why.code === 'peer_closed' ? 'info' : 'warn');
    this.#wanted.clear();
    this.#isCallingBack = false;
    this.initiator.backoff.fail();
    this.initiator.initiateSoon();
    this.host.onRetry();
  }

  #want(child: ChildSettings, trigger?: TrafficSelectors): void {
    this.#wanted.set(child, trigger);
    this.initiator.initiateSoon();
    if (this.peers.size > 1) return;
    for (const session of this.sessions) {
      for (const wanted of session.wantedChildren)
        if (wanted.settings === child) wanted.trigger = trigger;
      session.advanceSoon();
    }
  }

  #disconnect(why: Problem, how: Closing): void {
    this.initiator.cancel();
    for (const session of this.sessions) session.end(why, how);
  }
}
