// One configured tunnel: the peers that are connected to it, and what it wants of them.
import { formatIdentity, identityKey } from '../../identity.js';
import type { InstalledChild } from '../../keying.js';
import type { Credentials, Validity } from '../../pki/credentials.js';
import type { Selector } from '../../selector.js';
import type { Connection, ConnectionReport } from '../api.js';
import type { Authenticated, Handshake } from '../exchanges/handshake.js';
import { temporary } from '../message/errors.js';
import type { Problem } from '../message/errors.js';
import { rejected, subjectOf } from '../negotiation/failures.js';
import type { Directory } from '../negotiation/pad.js';
import { formatProposal } from '../negotiation/proposals.js';
import { formatTraffic } from '../negotiation/traffic-selectors.js';
import type { Traffic } from '../negotiation/traffic-selectors.js';
import { deletionOf } from '../sa/child-sa.js';
import type { ChildSa } from '../sa/child-sa.js';
import type { Context } from '../sa/context.js';
import type { Link } from '../sa/path.js';
import { Peer } from '../sa/peer.js';
import { Session } from '../sa/session.js';
import { Demand } from '../sa/wanted-child.js';
import type { ChildSettings, ConnectionHost, ConnectionSettings, Ends } from '../settings.js';
import type { Launcher } from './initiation-limit.js';
import { Dialler } from './initiator.js';
import { oneWay, reportOf, Troubles } from './report.js';

/** With `remote_id: any`, whoever has the secret can make up identities. */
const MAX_PEERS = 10_000;

const CLOSED = { code: 'closed', reason: 'the tunnel was stopped' };
const RESTARTED = { code: 'restarted', reason: 'the tunnel was restarted' };
const ADDRESS_CHANGED = { code: 'restarted', reason: 'our address has changed' };
const ADDRESS_LOST = { code: 'restarted', reason: 'our address has left this host' };

export class IkeConnection implements Connection {
  readonly troubles: Troubles;
  readonly dialler: Dialler;
  /** By identity. There is one at most, unless the tunnel takes any identity. */
  readonly peers = new Map<string, Peer>();
  isClosed = false;
  /** Children that traffic or the operator has called for, with the packet that did. */
  readonly #demanded = new Map<ChildSettings, Traffic | undefined>();
  /** Our address on the latest route. It outlasts the gap between one address and the next. */
  #source?: string;

  constructor(
    private readonly context: Context,
    private readonly directory: Directory,
    launcher: Launcher,
    public settings: ConnectionSettings,
    readonly host: ConnectionHost,
  ) {
    this.troubles = new Troubles(host);
    this.dialler = new Dialler(context, launcher, this);
    directory.add(this);
  }

  // For the gateway

  setRoute(route: Ends | undefined): void {
    const { dialler } = this;
    const before = dialler.route;
    const isSame = route?.local === before?.local && route?.remote === before?.remote;
    if (this.isClosed) return;
    dialler.route = route;
    if (!isSame) dialler.hangUp();
    if (route) this.#sendFrom(route.local);
    if (!isSame && before?.remote !== route?.remote) dialler.backoff.reset();
    dialler.dialIfDue();
  }

  /** One that only waits keeps its SAs, since it could not replace them if the address came back. */
  loseAddress(): void {
    if (this.settings.children.every(({ start }) => start === 'wait')) return;
    this.#disconnect(ADDRESS_LOST, 'close');
  }

  setCredentials(credentials: Credentials): void {
    if (this.isClosed) return;
    this.directory.delete(this);
    this.settings = { ...this.settings, credentials };
    this.directory.add(this);
    for (const session of this.sessions) this.judgeAgain(session);
  }

  acquire(childName: string, local: Selector, remote: Selector): void {
    const child = this.settings.children.find(({ name }) => name === childName);
    if (child === undefined || child.start === 'wait') return;
    this.#demand(child, { local: [local], remote: [remote] });
  }

  expire(installed: InstalledChild, limit: 'soft' | 'hard'): void {
    const child = this.context.children.get(installed);
    if (child === undefined) return;
    const { session } = child;
    child.isRekeyDue = true;
    session.advanceSoon();
    if (limit === 'soft') return;
    if (child.state !== 'deleting') session.orphans.push(deletionOf(child));
    const problem = {
      code: 'expired',
      reason: `${subjectOf(child.terms.settings)} expired before it was rekeyed`,
    };
    const hasFailed = child.isCurrent && child.hasFailedRekey;
    this.loseChild(child, problem);
    // A peer that refuses every CREATE_CHILD_SA still gives a Child SA in IKE_AUTH (RFC 7296 §2.8).
    if (hasFailed && session.children.length === 0) session.endSoon(problem);
  }

  /** Without replay protection, an old packet sent from elsewhere would look new (§2.23). */
  peerMoved(installed: InstalledChild, address: string, port: number): void {
    const child = this.context.children.get(installed);
    if (child === undefined) return;
    const { session, terms } = child;
    if (!terms.settings.replayWindow || !session.link.usesUdp) return session.liveness.noteStray();
    session.follow({ local: session.link.local, remote: { address, port } });
  }

  rekey(done: (failure?: string) => void): void {
    const { sessions } = this;
    if (sessions.length === 0)
      return done('the tunnel is not connected, so there is nothing to rekey');
    const failures: (string | undefined)[] = [];
    for (const session of sessions) {
      session.rekey(
        (failure) => failures.push(failure) === sessions.length && done(failures.find(Boolean)),
      );
    }
  }

  restart(): void {
    this.#disconnect(RESTARTED, 'delete');
    this.troubles.clear('ike', 'child', 'child-rekey', 'ike-rekey');
    this.dialler.backoff.reset();
    for (const child of this.settings.children) this.#demand(child);
  }

  close(): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.directory.delete(this);
    this.#disconnect(CLOSED, 'abandon');
    this.dialler.dialIfDue();
  }

  report(): ConnectionReport {
    return reportOf(this);
  }

  // For handshakes

  get sessions(): Session[] {
    return [...this.peers.values()].flatMap(({ sessions }) => sessions);
  }

  get needsSession(): boolean {
    return (
      !this.isClosed &&
      this.peers.size === 0 &&
      this.settings.children.some((child) => this.wants(child))
    );
  }

  /** Whether INITIAL_CONTACT would be true. */
  get isOnlyContact(): boolean {
    return this.peers.size === 0 && this.directory.isUnique(this);
  }

  wants(child: ChildSettings): boolean {
    return child.start === 'now' || this.#demanded.has(child);
  }

  configure(link: Link): void {
    link.via = this.settings.via;
    link.timeoutMs = this.settings.liveness.timeoutMs;
    link.pathMtu = this.host.pathMtu(link.ends);
  }

  demandsAt(ends: Ends): Demand[] {
    return this.settings.children.map((child) => {
      const demand = new Demand(this.context, child, this.host, ends);
      demand.trigger = this.#demanded.get(child);
      return demand;
    });
  }

  /** The last word before `establish`: a reload may have come while signatures were computed. */
  checkWelcome({ identity, certificates, credentials }: Authenticated): void {
    if (this.isClosed) throw temporary('the tunnel was removed');
    const verdict =
      credentials !== this.settings.credentials &&
      this.#recheck(certificates, this.context.clock.epochMs);
    if (verdict && 'code' in verdict) throw rejected(verdict);
    if (this.peers.size < MAX_PEERS || this.peers.has(identityKey(identity))) return;
    throw rejected({
      code: 'too_many_peers',
      reason: `the tunnel has ${MAX_PEERS} peers, which is the most; spread them over several tunnels`,
    });
  }

  establish(
    handshake: Handshake,
    who: Authenticated,
    demands: readonly Demand[],
    isInitialContact: boolean,
  ): Session {
    const { sa, suite } = handshake;
    const key = identityKey(who.identity);
    const peer =
      this.peers.get(key) ?? new Peer(this.context, who.identity, () => this.host.onChange());
    this.peers.set(key, peer);
    this.configure(sa.link);
    const session = new Session(this, peer, sa, handshake.toOrigin(who.certificates), demands);
    // After such a reload, the dates are those of files that are gone.
    session.notAfterMs = who.credentials === this.settings.credentials ? who.notAfterMs : 0;
    peer.add(session, isInitialContact);
    this.dialler.onEstablished(sa);
    this.troubles.clear('ike', 'child', 'one-way');
    const fields = {
      ...sa.link.ends,
      remote_id: formatIdentity(who.identity),
      ike: formatProposal(suite),
    };
    this.host.log('info', 'authenticated', { ...fields, encap: sa.link.usesUdp ? 'udp' : 'raw' });
    this.host.onChange();
    return session;
  }

  onSlow(problem: Problem): void {
    this.dialler.delay = problem;
    if (this.troubles.get('ike') === undefined)
      this.host.log('warn', problem.reason, { reason_code: problem.code });
    this.host.onChange();
  }

  onAttemptFailed(problem: Problem): void {
    if (this.peers.size === 0) this.#fall(problem);
  }

  onRefusedPeer(problem: Problem, remote: string): void {
    if (this.peers.size === 0)
      this.troubles.note('ike', {
        ...problem,
        reason: `${problem.reason} (the peer is at ${remote})`,
      });
    else this.host.log('warn', problem.reason, { reason_code: problem.code, remote });
  }

  // For sessions

  /** A reload may have renewed a CA, or our own certificate, and then the session goes on. */
  judgeAgain(session: Session): void {
    const verdict = this.#recheck(session.origin.certificates, session.startedAtEpochMs);
    if ('code' in verdict) session.end(verdict, 'delete');
    else session.notAfterMs = verdict.notAfterMs;
  }

  /** The pairs of subnets that should have a Child SA, and have none with any peer. */
  missingAt({ demands }: Session): Traffic[] {
    const sets = [...this.peers.values()].map(({ children }) => children);
    return demands
      .filter(({ settings }) => settings.start !== 'on-demand' || this.wants(settings))
      .flatMap((demand) => demand.missing(sets));
  }

  onChildUp({ session, terms, installed }: ChildSa): void {
    if (this.troubles.get('child') && this.missingAt(session).length === 0)
      this.troubles.clear('child');
    const fields = {
      child: terms.settings.name,
      traffic: formatTraffic(terms),
      proposal: formatProposal(terms.suite),
    };
    this.host.log('info', 'Child SA up', {
      ...fields,
      mtu: installed.mtu,
      driver: installed.driver,
    });
  }

  onRekeyed(kind: 'child-rekey' | 'ike-rekey'): void {
    this.troubles.clear(kind);
    this.host.log('debug', kind === 'ike-rekey' ? 'rekeyed the IKE SA' : 'rekeyed a Child SA');
    this.host.onChange();
  }

  /** Beside another session, one may send while the other receives. */
  onSampled({ liveness, link, peer }: Session): void {
    const isAlone = this.peers.size === 1 && peer.sessions.length === 1;
    if (liveness.isOneWay && isAlone) this.troubles.note('one-way', oneWay(link));
    else this.troubles.clear('one-way');
  }

  forgetDemand(child: ChildSettings): void {
    this.#demanded.delete(child);
  }

  /** Removes a child. If that leaves its traffic without an SA, says why and plans a new one. */
  loseChild(child: ChildSa, why: Problem): void {
    const { session, terms } = child;
    const isExpected = child.state !== 'live' || child.rekeying !== undefined;
    session.peer.children.remove(child);
    if (isExpected || session.peer.children.serves(terms)) return;
    this.troubles.note('child', why);
    this.forgetDemand(terms.settings);
    session.demands.find(({ settings }) => settings === terms.settings)?.backoff.fail();
  }

  /** The peer has forgotten a child, so we make another, whoever made the first (§2.25). */
  replaceLostChild(child: ChildSa, why: Problem): void {
    this.troubles.note('child', why);
    child.session.peer.children.remove(child);
    this.#demand(child.terms.settings);
  }

  onSessionEnded({ peer }: Session, why: Problem): void {
    if (peer.sessions.length === 0) this.peers.delete(identityKey(peer.identity));
    this.host.onChange();
    if (why === CLOSED || why === RESTARTED) return;
    if (this.peers.size === 0) this.#fall(why);
    else
      this.host.log('info', why.reason, {
        reason_code: why.code,
        remote_id: formatIdentity(peer.identity),
      });
  }

  #recheck(certificates: readonly Uint8Array[], sinceMs: number): Validity | Problem {
    const { credentials } = this.settings;
    const hasCertificates = credentials.kind === 'certificate' && certificates.length > 0;
    return hasCertificates
      ? credentials.recheck(certificates, this.context.clock.epochMs, sinceMs)
      : { notAfterMs: Infinity };
  }

  #sendFrom(address: string): void {
    const before = this.#source;
    this.#source = address;
    for (const session of this.sessions) {
      const hasMoved = session.link.local.address === before && before !== address;
      if (hasMoved) session.end(ADDRESS_CHANGED, 'abandon');
      else session.refreshPath();
    }
  }

  #fall(why: Problem): void {
    this.troubles.note('ike', why, why.code === 'peer_closed' ? 'info' : 'warn');
    this.#demanded.clear();
    this.dialler.backoff.fail();
    this.dialler.dialSoon();
    this.host.onRetry();
  }

  #demand(child: ChildSettings, trigger?: Traffic): void {
    this.#demanded.set(child, trigger);
    this.dialler.dialSoon();
    if (this.peers.size > 1) return;
    for (const session of this.sessions) {
      for (const demand of session.demands) if (demand.settings === child) demand.trigger = trigger;
      session.advanceSoon();
    }
  }

  #disconnect(why: Problem, how: 'delete' | 'abandon' | 'close'): void {
    this.dialler.hangUp();
    for (const session of this.sessions) session.end(why, how);
  }
}
