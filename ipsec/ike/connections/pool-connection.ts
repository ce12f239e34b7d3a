// A tunnel that laptops and phones dial in to. Each session is a client with addresses of its own,
// so a user may have several devices, and many may share a NAT. Nothing that one client does costs
// more when there are many, or changes what the tunnel wants.
import { familyOf } from '../../ip/address.js';
import type { Family } from '../../ip/address.js';
import type { Credentials } from '../../pki/credentials.js';
import { ADDRESS_TYPES, formatIdentity, identityKey } from '../../pki/identity.js';
import { prefixSelector } from '../../spd/selector.js';
import type { ConnectionReport, PoolReport } from '../api.js';
import type { Authenticated } from '../exchanges/handshake.js';
import { readAddressRequest } from '../message/cp-payload.js';
import type { AddressRequest, Assignment } from '../message/cp-payload.js';
import type { Problem } from '../message/errors.js';
import { Notify } from '../message/numbers.js';
import type { Payloads } from '../message/payloads.js';
import { AddressPool } from '../negotiation/address-pool.js';
import { noAddressLeft, POOL_FULL } from '../negotiation/failures.js';
import { firstOf } from '../negotiation/pad.js';
import type { ChildSa } from '../sa/child-sa.js';
import { Timer } from '../sa/clock.js';
import { REPLACED, REPLACED_GRACE_MS } from '../sa/peer.js';
import type { ErrorKind, Session } from '../sa/session.js';
import { waitFor } from '../sa/task.js';
import type { Task } from '../sa/task.js';
import type { ConnectionHost, ConnectionSettings, PoolSettings } from '../settings.js';
import { IkeConnection } from './connection.js';
import type { Shared } from './connection.js';
import { childReportsOf, sessionReport } from './report.js';

/** How long a session has to show that it lives, when its device seems to have come back. */
const PROBE_MS = 2000;
const PROBE_STEP_MS = 250;
/** Of the sessions that go by the same names, only the oldest few are asked. */
const MAX_PROBED = 8;
const MAX_SESSIONS_OF_USER = 16;

const WAITING = { code: 'waiting_for_peer', reason: 'it waits for a client to connect' };
const DISCONNECTED = { code: 'disconnected', reason: 'the operator ended the session' };
const ADDRESS_TAKEN = { code: 'replaced', reason: "its address is another user's fixed one" };
const TOO_MANY = {
  code: 'replaced',
  reason: `the user has over ${MAX_SESSIONS_OF_USER} sessions, so the one that was silent longest is closed`,
};

/** Who a client has proved to be, and with a login what it calls its device. */
type Names = Pick<Authenticated, 'identity' | 'login'> & { readonly sessionId?: number };

export class PoolConnection extends IkeConnection {
  readonly #pool: PoolSettings;
  readonly #addresses: ReadonlyMap<Family, AddressPool<Session>>;
  /** Those that have an address, oldest first. */
  readonly #byDevice = new Map<string, Set<Session>>();
  readonly #byUser = new Map<string, Set<Session>>();
  #reserved: ReadonlySet<string>;
  #sessionCount = 0;
  #refusal?: Problem;

  constructor(
    shared: Shared,
    settings: ConnectionSettings,
    host: ConnectionHost,
    pool: PoolSettings,
  ) {
    super(shared, settings, host);
    this.#pool = pool;
    this.#reserved = reservedBy(settings.credentials, pool);
    this.#addresses = new Map(
      [...new Set(pool.ranges.map(({ family }) => family))].map((family) => {
        const ranges = pool.ranges.filter((range) => range.family === family);
        return [family, new AddressPool(ranges, (address) => this.#reserved.has(address))];
      }),
    );
  }

  // For the gateway

  override setCredentials(credentials: Credentials): void {
    this.#reserved = reservedBy(credentials, this.#pool);
    super.setCredentials(credentials);
  }

  override report(): ConnectionReport {
    const isUp = this.#sessionCount > 0;
    const refusal = this.#refusal;
    const peers = this.peers;
    return {
      state: isUp ? 'up' : 'waiting',
      problem: isUp && refusal?.code !== POOL_FULL ? undefined : (refusal ?? WAITING),
      get children() {
        return childReportsOf(peers.values());
      },
    };
  }

  reportPool(): PoolReport {
    return {
      sessionCount: this.#sessionCount,
      addresses: [...this.#addresses].map(([family, { size, used }]) => ({ family, size, used })),
      sessions: () => this.sessions.filter(({ assignment }) => assignment).map(sessionReport),
    };
  }

  disconnect(ids: ReadonlySet<number>): void {
    for (const session of this.sessions)
      if (ids.has(session.id)) session.end(DISCONNECTED, 'delete');
  }

  // For handshakes

  override wants(): boolean {
    return false;
  }

  /**
   * Phones send INITIAL_CONTACT whatever other devices their user has, so it proves nothing about
   * those (RFC 7296 §2.4). Sessions of the same names are asked, and one that is silent makes way.
   * So does one that holds the user's fixed address, since not every client sends the notify.
   */
  *makeWay(names: Names, request: Payloads): Task {
    if (!readAddressRequest(request) || names.login?.isNameUnproven) return;
    const namesakes = firstOf(this.#byDevice.get(deviceKey(names)) ?? [], MAX_PROBED);
    const fixedHolders = (names.login?.user.addresses ?? [])
      .flatMap((address) => this.#addresses.get(familyOf(address))?.holdersOf(address) ?? [])
      .filter((holder) => leaseKey(namesOf(holder)) === leaseKey(names));
    for (const session of [...namesakes, ...fixedHolders]) session.checkLiveness();
    const earlier = [...(request.says(Notify.INITIAL_CONTACT) ? namesakes : []), ...fixedHolders];
    const { clock } = this.shared.context;
    const askedAtMs = clock.nowMs;
    const isSilent = ({ isOver, liveness }: Session): boolean =>
      !isOver && liveness.heardAtMs < askedAtMs;
    while (earlier.some(isSilent) && clock.nowMs < askedAtMs + PROBE_MS)
      yield* waitFor<void>((resume) => new Timer(clock, resume).setIn(PROBE_STEP_MS));
    // One device can have left only one behind. The others may just be slow.
    earlier.findLast(isSilent)?.end(REPLACED, 'abandon');
  }

  assign(session: Session, request: AddressRequest, isInitialContact: boolean): Assignment {
    const names = namesOf(session);
    if (request.families.some((family) => this.#addresses.has(family))) this.#makeRoomFor(session);
    const addresses = request.families.flatMap(
      (family) => this.#lend(session, family, request, isInitialContact) ?? [],
    );
    if (addresses.length === 0) {
      const families = [...this.#addresses.keys()];
      throw (this.#refusal = noAddressLeft(request.families, families));
    }
    const servers = this.#pool.dns.servers.filter((server) =>
      addresses.some((address) => familyOf(address) === familyOf(server)),
    );
    const domains = request.takesDomains && servers.length > 0 ? this.#pool.dns.domains : [];
    session.assignment = { addresses, dns: { servers, domains } };
    session.confine({
      local: names.login?.user.subnets,
      remote: addresses.map((address) => prefixSelector(address)),
    });
    addTo(this.#byDevice, deviceKey(names), session);
    addTo(this.#byUser, userKey(names), session);
    this.#sessionCount += 1;
    this.#refusal = undefined;
    names.login?.accounting?.start(addresses, () => session.peer.children.usage);
    this.host.log('info', 'a client has connected', fieldsOf(session));
    this.host.onEvent?.({ event: 'session_up', session: sessionReport(session) });
    return session.assignment;
  }

  override onRefusedInitiator(problem: Problem, remote: string): void {
    this.#refusal = { code: problem.code, reason: `${problem.reason} (the peer is at ${remote})` };
    this.host.log('warn', problem.reason, { reason_code: problem.code, remote });
  }

  protected override peerKey(): string {
    return `${this.shared.context.nextSessionId}`;
  }

  // For sessions

  override onError(_kind: ErrorKind, { code, reason }: Problem, session?: Session): void {
    this.host.log('warn', reason, { reason_code: code, ...(session && fieldsOf(session)) });
  }

  override onChildUp(): void {}

  override onSampled(): void {}

  override loseChild(session: Session, child: ChildSa, why: Problem): void {
    session.peer.children.remove(child);
    // A client that deletes its Child SA may ask for another. Otherwise it would never notice.
    if (why.code !== 'peer_closed' && session.children.length === 0) session.endSoon(why);
  }

  /** Phones take no Child SA that they have not asked for, but they do connect again. */
  override replaceLostChild(session: Session, child: ChildSa, why: Problem): void {
    session.peer.children.remove(child);
    session.endSoon(why);
  }

  override onSessionEnded(session: Session, { code, reason }: Problem): void {
    this.peers.delete(session.peer.key);
    if (session.assignment === undefined) return;
    session.handshake.login?.accounting?.stop(code);
    for (const address of session.assignment.addresses)
      this.#addresses.get(familyOf(address))?.release(address, session);
    removeFrom(this.#byDevice, deviceKey(namesOf(session)), session);
    removeFrom(this.#byUser, userKey(namesOf(session)), session);
    this.#sessionCount -= 1;
    if (this.#refusal?.code === POOL_FULL) this.#refusal = undefined;
    this.host.log('info', `a client has left: ${reason}`, {
      reason_code: code,
      ...fieldsOf(session),
    });
    const report = sessionReport(session);
    this.host.onEvent?.({ event: 'session_down', session: report, problem: { code, reason } });
    this.host.onChange();
  }

  /** A shared key alone proves no user, so a limit would only let its holders end one another. */
  #makeRoomFor(session: Session): void {
    const { login, certificates } = session.handshake;
    if (!login && certificates.length === 0) return;
    const others = [...(this.#byUser.get(userKey(namesOf(session))) ?? [])];
    if (others.length < MAX_SESSIONS_OF_USER) return;
    const quietest = others.reduce((one, other) =>
      other.liveness.heardAtMs < one.liveness.heardAtMs ? other : one,
    );
    quietest.end(TOO_MANY, 'abandon');
  }

  #lend(
    session: Session,
    family: Family,
    request: AddressRequest,
    isInitialContact: boolean,
  ): string | undefined {
    const pool = this.#addresses.get(family);
    if (pool === undefined) return undefined;
    const client = leaseKey(namesOf(session));
    const wanted = request.addresses.find((address) => familyOf(address) === family);
    const address =
      (isInitialContact ? undefined : this.#takeOver(pool, session, wanted)) ??
      this.#fixedAddress(pool, session, family) ??
      pool.choose(client, wanted);
    if (address) pool.hold(address, client, session);
    return address;
  }

  /**
   * A client that authenticates again names its address, and deletes its old IKE SA afterwards.
   * One that sends INITIAL_CONTACT has no old one, so a holder that lives is another device.
   */
  #takeOver(pool: AddressPool<Session>, session: Session, wanted?: string): string | undefined {
    const [holder, ...others] = wanted === undefined ? [] : pool.holdersOf(wanted);
    if (!holder || deviceKey(namesOf(holder)) !== deviceKey(namesOf(session))) return undefined;
    if (others.length > 0) holder.end(REPLACED, 'abandon');
    (others.at(0) ?? holder).endSoon(REPLACED, REPLACED_GRACE_MS);
    return wanted;
  }

  /** It goes to the first of the user's devices. Another user can have it only from before a reload. */
  #fixedAddress(pool: AddressPool<Session>, session: Session, family: Family): string | undefined {
    const { login } = session.handshake;
    const address = login?.user.addresses.find((each) => familyOf(each) === family);
    if (address === undefined) return undefined;
    if (!pool.includes(address)) {
      const message = `the fixed address ${address} is not in the pool, so the user gets another`;
      return void this.host.log('warn', message, fieldsOf(session));
    }
    const holders = pool.holdersOf(address);
    const mayStay = ({ handshake: { login: held } }: Session): boolean =>
      login?.isNameUnproven || (!held?.isNameUnproven && held?.user.name === login?.user.name);
    if (holders.some(mayStay)) return undefined;
    for (const holder of holders) holder.end(ADDRESS_TAKEN, 'delete');
    return address;
  }
}

/** Addresses that the pool gives to nobody by chance. */
function reservedBy({ logins }: Credentials, { dns }: PoolSettings): Set<string> {
  const fixed = [...(logins?.users?.values() ?? [])].flatMap(({ addresses }) => addresses);
  return new Set([...fixed, ...dns.servers]);
}

function addTo(groups: Map<string, Set<Session>>, key: string, session: Session): void {
  groups.set(key, (groups.get(key) ?? new Set()).add(session));
}

function removeFrom(groups: Map<string, Set<Session>>, key: string, session: Session): void {
  const group = groups.get(key);
  if (group?.delete(session) && group.size === 0) groups.delete(key);
}

function namesOf({ id, identity, handshake }: Session): Names {
  return { identity, login: handshake.login, sessionId: id };
}

/** A session whose name is unproven shares its keys with no other. */
function userKey({ identity, login, sessionId }: Names): string {
  return login?.isNameUnproven ? `session ${sessionId}` : identityKey(identity);
}

function deviceKey(names: Names): string {
  return JSON.stringify([userKey(names), names.login?.device]);
}

/** A device that goes by its private address has another name on each network. */
function leaseKey(names: Names): string {
  const type = Number.parseInt(names.login?.device ?? '');
  return ADDRESS_TYPES.includes(type) ? userKey(names) : deviceKey(names);
}

function fieldsOf({
  id,
  identity,
  handshake,
  path,
  assignment,
}: Session): Record<string, string | number> {
  return {
    session: id,
    user: handshake.login?.user.name ?? formatIdentity(identity),
    remote: path.remote.address,
    ...(assignment && { address: assignment.addresses.join(' ') }),
  };
}
