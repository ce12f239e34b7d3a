// A connection's state, and why it is not up.
import { formatIdentity } from '../../pki/identity.js';
import type { ChildReport, ConnectionReport, SessionDetails } from '../api.js';
import { shortened } from '../message/errors.js';
import type { Problem } from '../message/errors.js';
import { formatProposal } from '../negotiation/proposals.js';
import { formatTraffic } from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSa, SpiAndCpi } from '../sa/child-sa.js';
import type { IkePath } from '../sa/path.js';
import type { Peer } from '../sa/peer.js';
import type { ErrorKind, Session, SessionOwner } from '../sa/session.js';
import { protocolOf } from '../settings.js';
import type { ConnectionHost, SessionReport } from '../settings.js';
import type { Initiator } from './initiator.js';
import type { PeerDeletions } from './peer-deletions.js';

type Condition = Pick<ConnectionReport, 'state' | 'problem'>;

/** Enough to fill the sentence that lists them. */
const MAX_LISTED_PAIRS = 40;

const WAITING_FOR_TRAFFIC = {
  code: 'waiting_for_traffic',
  reason: 'it connects when a packet needs it, or when the peer does',
};
const WAITING_FOR_PEER = { code: 'waiting_for_peer', reason: 'it waits for the peer to connect' };
const CONNECTING = { code: 'connecting', reason: 'the handshake is under way' };

/** The latest problem of each kind that a connection has. Each is logged when it is news. */
export class LastErrors {
  readonly #problems = new Map<ErrorKind, Problem>();

  constructor(private readonly host: ConnectionHost) {}

  get(kind: ErrorKind): Problem | undefined {
    return this.#problems.get(kind);
  }

  note(kind: ErrorKind, { code, reason }: Problem, level: 'warn' | 'info' = 'warn'): void {
    if (this.#problems.get(kind)?.reason === reason) return;
    this.#problems.set(kind, { code, reason });
    this.host.log(level, reason, { reason_code: code });
    this.host.onChange();
  }

  clear(...kinds: ErrorKind[]): void {
    for (const kind of kinds) if (this.#problems.delete(kind)) this.host.onChange();
  }
}

/** A connection, as far as its report looks into it. */
export interface Reportable extends Pick<SessionOwner, 'settings' | 'peers' | 'wants'> {
  readonly sessions: readonly Session[];
  readonly needsSession: boolean;
  readonly initiator: Initiator;
  readonly lastErrors: LastErrors;
  readonly deletions: PeerDeletions;
}

/** The first pairs of subnets that should have a Child SA, and have none with any peer. */
export function missingAt(
  connection: Reportable,
  { wantedChildren, peer }: Session,
): TrafficSelectors[] {
  const others = [...connection.peers.values()].filter((other) => other !== peer);
  const missing: TrafficSelectors[] = [];
  for (const { settings, coverage } of wantedChildren) {
    if (coverage.isComplete || (settings.start === 'on-demand' && !connection.wants(settings)))
      continue;
    for (const pair of coverage.missing()) {
      if (others.some(({ children }) => children.serves(pair))) continue;
      if (missing.push(pair) === MAX_LISTED_PAIRS) return missing;
    }
  }
  return missing;
}

export function reportOf(connection: Reportable): ConnectionReport {
  const newest = connection.sessions.at(-1);
  if (newest === undefined) return { ...withoutSession(connection), children: [] };
  const children = childReportsOf(connection.peers.values());
  const { path, peer, sa } = newest;
  return {
    ...withSession(connection, newest, children.length > 0),
    peer: { ...path.ends, id: formatIdentity(peer.identity), ike: formatProposal(sa.keys.suite) },
    details: detailsOf(newest),
    children,
  };
}

function detailsOf({ peer, liveness, times, handshake, path, pathMtu }: Session): SessionDetails {
  return {
    upSinceMs: peer.sinceEpochMs,
    receivedAtMs: liveness.receivedAtEpochMs,
    times,
    hasPpk: handshake.hasPpk,
    isMobile: path.isMobile,
    probedMtu: pathMtu.limit,
  };
}

export function childReportsOf(peers: Iterable<Peer<Session>>): ChildReport[] {
  return [...peers]
    .flatMap(({ children }) => children.senders)
    .map((child) => (child.report ??= childReport(child)));
}

export function sessionReport(session: Session): SessionReport {
  const { id, handshake, assignment, path, startedAtEpochMs, peer } = session;
  const identity = formatIdentity(session.identity);
  return {
    id,
    user: handshake.login?.user.name ?? identity,
    identity,
    addresses: assignment?.addresses ?? [],
    remote: path.remote,
    startedAtEpochMs,
    ...peer.children.usage,
  };
}

export function oneWay({ usesUdp, remote }: IkePath): Problem {
  const blocked = usesUdp
    ? `UDP port ${remote.port}`
    : 'IP protocols 50 and 51 ("encap: udp" avoids them)';
  const reason = `we send ESP or AH and receive none, though IKE works; check the routes behind the peer, and that no firewall blocks ${blocked}`;
  return { code: 'nothing_received', reason };
}

function withoutSession(connection: Reportable): Condition {
  const { needsSession, initiator, lastErrors } = connection;
  const problem = lastErrors.get('ike');
  if (problem && (needsSession || problem.code !== 'peer_closed'))
    return { state: 'down', problem };
  if (needsSession && initiator.route)
    return { state: 'connecting', problem: initiator.delay ?? CONNECTING };
  return waiting(connection);
}

function withSession(connection: Reportable, session: Session, hasChildren: boolean): Condition {
  const { lastErrors } = connection;
  const missing = missingAt(connection, session);
  const cause = lastErrors.get('child');
  const rekeyFailure = lastErrors.get('child-rekey') ?? lastErrors.get('ike-rekey');
  if (missing.length === 0 && hasChildren) {
    const slowness = connection.initiator.udp.problemOn(session.path);
    const problem =
      rekeyFailure ??
      lastErrors.get('one-way') ??
      connection.deletions.problem ??
      unprovedPsk(connection) ??
      slowness;
    return { state: 'up', problem };
  }
  if (missing.length === 0)
    return cause && cause.code !== 'peer_closed'
      ? { state: 'down', problem: cause }
      : waiting(connection);

  const lack = `no Child SA for ${shortened(missing.map(formatTraffic).join(', '))}`;
  const causes = [cause, rekeyFailure].flatMap((each) => each?.reason ?? []);
  const problem = { code: cause?.code ?? 'children_missing', reason: [lack, ...causes].join('; ') };
  if (hasChildren) return { state: 'partial', problem };
  if (cause) return { state: 'down', problem };
  return {
    state: session.wantedChildren.some(({ settings }) => connection.wants(settings))
      ? 'connecting'
      : 'waiting',
    problem,
  };
}

function unprovedPsk({ sessions, settings: { name } }: Reportable): Problem | undefined {
  if (sessions.every(({ hasProvedPsk, succession }) => hasProvedPsk || succession.hasSuccessor))
    return undefined;
  const reason = `the peer has not used the new pre-shared key yet; once it has the key, run: espgate prove ${name}`;
  return { code: 'psk_unproved', reason };
}

function waiting({ settings }: Reportable): Condition {
  const isOnDemand = settings.children.some(({ start }) => start === 'on-demand');
  return { state: 'waiting', problem: isOnDemand ? WAITING_FOR_TRAFFIC : WAITING_FOR_PEER };
}

function childReport({ terms, installed, times }: ChildSa): ChildReport {
  const { settings, local, remote, suite } = terms;
  const protocol = protocolOf(settings);
  const algorithms = formatProposal(suite);
  const bundle = ({ spi, cpi }: SpiAndCpi): ChildReport['inbound'] => [
    ...(cpi === undefined ? [] : [{ protocol: 'ipcomp' as const, spi: cpi }]),
    { protocol, spi },
  ];
  return {
    name: settings.name,
    installed,
    times,
    hasPfs: suite.group !== undefined,
    local,
    remote,
    esp: protocol === 'esp' ? algorithms : null,
    ah: protocol === 'ah' ? algorithms : null,
    inbound: bundle(terms.inbound),
    outbound: bundle(terms.outbound),
  };
}
