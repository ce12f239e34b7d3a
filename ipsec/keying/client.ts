// Key management's end of the boundary. It turns calls into commands, and remembers enough to answer
// questions itself and to give a new engine the policies of one that was lost.
import { copyBytesIn } from '../../ocf/key-bytes.js';
import { innerMtu } from '../datapath/mtu.js';
import { Counter } from '../keying.js';
import type {
  ChildParams,
  ChildSizes,
  InstalledChild,
  Keying,
  KeyingEvents,
  Mode,
  Path,
  Policy,
  SaParams,
} from '../keying.js';
import { Random } from '../random.js';
import type { FillRandom } from '../random.js';
import { countersIn, newChildMemory, totalOf } from '../sad/shared.js';
import { containsAll } from '../spd/selector-index.js';
import type { Selector } from '../spd/selector.js';
import { trafficSeen } from '../spd/translation.js';
import type { ChildHandle, KeyingCommand, KeyingEvent, PolicyHandle } from './messages.js';
import { Spis } from './spis.js';

const MAX_CHILDREN = 2 ** 20;

export interface KeyingClientOptions {
  readonly channel: {
    send(command: KeyingCommand): void;
    /** Calls back once all that was sent so far has been applied, and its events told. */
    whenApplied(callback: () => void): void;
  };
  /** The most engines that the channel may lead to. */
  readonly threads?: number;
  /** How many may be installed at once. */
  readonly maxChildren?: number;
  readonly events: KeyingEvents;
  readonly fillRandom: FillRandom;
  /** `removed` comes when the child's counters are final. */
  readonly watcher?: Record<'installed' | 'removed', (child: InstalledChild) => void>;
}

interface KnownPolicy {
  readonly policy: Policy;
  readonly handle: PolicyHandle;
  order: number;
  /** Those that are not removed. */
  readonly children: Set<ChildRecord>;
}

/** What is known of a child on this side. It holds no key. */
class ChildRecord implements InstalledChild {
  readonly mode: Mode;
  readonly via: string | undefined;
  readonly inbound: InstalledChild['inbound'];
  path: Path;
  sizes: ChildSizes;
  driver = '';

  constructor(
    readonly handle: ChildHandle,
    readonly owner: KnownPolicy,
    private readonly counters: Float64Array,
    params: ChildParams,
  ) {
    this.mode = params.mode;
    this.via = params.via;
    this.inbound = params.inbound.map(({ protocol, spi }) => ({ protocol, spi }));
    this.path = params.path;
    this.sizes = { pathMtu: params.pathMtu, mtu: innerMtu(params.pathMtu, params), sas: [] };
  }

  get isLive(): boolean {
    return this.owner.children.has(this);
  }

  get policy(): Policy {
    return this.owner.policy;
  }

  get pathMtu(): number {
    return this.sizes.pathMtu;
  }

  get mtu(): number {
    return this.sizes.mtu;
  }

  get sas(): ChildSizes['sas'] {
    return this.sizes.sas;
  }

  get packetsIn(): number {
    return totalOf(this.counters, Counter.PacketsIn);
  }

  get packetsOut(): number {
    return totalOf(this.counters, Counter.PacketsOut);
  }

  get questions(): number {
    return totalOf(this.counters, Counter.Questions);
  }

  get bytesIn(): number {
    return totalOf(this.counters, Counter.BytesIn);
  }

  get bytesOut(): number {
    return totalOf(this.counters, Counter.BytesOut);
  }
}

export class KeyingClient implements Keying {
  readonly #options: KeyingClientOptions;
  readonly #spis: Spis;
  readonly #policies = new Map<Policy, KnownPolicy>();
  readonly #policiesByHandle = new Map<PolicyHandle, KnownPolicy>();
  /** Until the engine has said `removed`. */
  readonly #children = new Map<ChildHandle, ChildRecord>();
  readonly #freeHandles: ChildHandle[] = [];
  #nextPolicyHandle = 0;
  /** Inside `replacePolicies`: what waits for its end. */
  #deferred: { activations: (() => void)[]; removals: PolicyHandle[] } | undefined;

  constructor(options: KeyingClientOptions) {
    this.#options = options;
    this.#spis = new Spis(new Random(options.fillRandom));
  }

  addPolicy(policy: Policy): void {
    if (this.#policies.has(policy))
      throw new RangeError(`the policy of ${policy.tunnel} was added twice`);
    const handle = this.#nextPolicyHandle++;
    const known = { policy, handle, order: policy.order, children: new Set<ChildRecord>() };
    this.#policies.set(policy, known);
    this.#policiesByHandle.set(handle, known);
    this.#send({ kind: 'add-policy', handle, policy });
  }

  reorderPolicies(orders: readonly (readonly [Policy, number])[]): void {
    if (orders.length === 0) return;
    for (const [policy, order] of orders) this.#known(policy).order = order;
    this.#send({
      kind: 'reorder-policies',
      orders: orders.map(([policy, order]) => [this.#known(policy).handle, order]),
    });
  }

  removePolicy(policy: Policy): void {
    const { handle, children } = this.#known(policy);
    for (const child of children) this.#disown(child);
    this.#policies.delete(policy);
    this.#policiesByHandle.delete(handle);
    this.#deferred?.removals.push(handle);
    this.#send({ kind: this.#deferred ? 'block-policy' : 'remove-policy', handle });
  }

  replacePolicies<Result>(change: () => Result): Result {
    if (this.#deferred) return change();
    this.#deferred = { activations: [], removals: [] };
    const { activations, removals } = this.#deferred;
    try {
      return change();
    } finally {
      this.#deferred = undefined;
      for (const activation of activations) activation();
      for (const handle of removals) this.#send({ kind: 'remove-policy', handle });
    }
  }

  reserveSpi(protocol: SaParams['protocol']): number {
    const spi = this.#spis.reserve(protocol);
    if (protocol !== 'ipcomp') this.#send({ kind: 'reserve-spi', spi });
    return spi;
  }

  releaseSpi(protocol: SaParams['protocol'], spi: number): void {
    if (this.#spis.release({ protocol, spi })) this.#send({ kind: 'release-spi', spi });
  }

  install(params: ChildParams): InstalledChild {
    const owner = this.#known(params.policy);
    const handle = this.#freeHandles.at(-1) ?? this.#children.size;
    const { threads = 1, maxChildren = MAX_CHILDREN } = this.#options;
    if (handle === maxChildren) throw new RangeError(`${handle} Child SAs are the most`);
    const memory = newChildMemory(params, threads);
    const child = new ChildRecord(handle, owner, countersIn(memory, threads), params);
    this.#freeHandles.pop();
    this.#children.set(handle, child);
    owner.children.add(child);
    for (const sa of child.inbound) this.#spis.install(sa);
    this.#options.watcher?.installed(child);

    const { policy, predecessor, inbound, outbound } = params;
    const { local, remote } = trafficSeen('here', params, policy.nat);
    this.#send({
      kind: 'install',
      handle,
      params: {
        ...params,
        memory,
        policy: owner.handle,
        predecessor: predecessor && own(predecessor).isLive ? own(predecessor).handle : undefined,
        local: unlessSame(local, policy.local),
        remote: unlessSame(remote, policy.remote),
        inbound: inbound.map(copyBytesIn),
        outbound: outbound.map(copyBytesIn),
      },
    });
    return child;
  }

  activate(child: InstalledChild): void {
    if (this.#deferred) this.#deferred.activations.push(() => this.activate(child));
    else this.#command('activate', own(child));
  }

  deactivate(child: InstalledChild): void {
    // Once more at the end, in case its activation waits there.
    this.#deferred?.activations.push(() => this.deactivate(child));
    this.#command('deactivate', own(child));
  }

  remove(child: InstalledChild): void {
    this.#command('remove', own(child));
    this.#disown(own(child));
  }

  move(installed: InstalledChild, path: Path, pathMtu?: number): void {
    const child = own(installed);
    if (!child.isLive) return;
    child.path = path;
    this.#send({ kind: 'move', handle: child.handle, path, pathMtu });
  }

  whenApplied(callback: () => void): void {
    this.#options.channel.whenApplied(callback);
  }

  /** Once this is applied, the child shows the MTUs and the producer that it has now. */
  measure(child: InstalledChild): void {
    this.#command('measure', own(child));
  }

  policyNamed(handle: PolicyHandle): Policy | undefined {
    return this.#policiesByHandle.get(handle)?.policy;
  }

  childNamed(handle: ChildHandle): InstalledChild | undefined {
    return this.#children.get(handle);
  }

  /** An event may have crossed the command that removed its subject, and is then passed over. */
  receive(event: KeyingEvent): void {
    const { events } = this.#options;
    if (event.kind === 'acquire') {
      const policy = this.policyNamed(event.handle);
      return policy && this.#acquire(policy, event.local, event.remote);
    }
    const child = this.#children.get(event.handle);
    if (child === undefined) return;
    if (event.kind === 'removed') return this.#free(child);
    if (!child.isLive) return;
    switch (event.kind) {
      case 'measured':
        child.sizes = event.sizes;
        child.driver = event.driver;
        return;
      case 'peer-moved':
        return events.peerMoved(child, event.address, event.port);
      case 'expire':
        if (event.limit === 'hard') this.#disown(child);
        return events.expire(child, event.limit);
      case 'refused':
        this.#disown(child);
        return events.refused(child, event.reason);
    }
  }

  /** The channel now leads to an empty engine. No key goes there again unless its owner sends it. */
  startOver(): void {
    for (const { handle, policy, order } of this.#policies.values())
      this.#send({ kind: 'add-policy', handle, policy: { ...policy, order } });
    for (const spi of this.#spis.reserved) this.#send({ kind: 'reserve-spi', spi });
    const lost = [...this.#children.values()].filter(({ isLive }) => isLive);
    for (const child of this.#children.values()) this.#free(child);
    for (const child of lost) this.#options.events.lost(child);
  }

  #acquire(policy: Policy, ours: Selector, theirs: Selector): void {
    const { local, remote } = trafficSeen('there', { local: [ours], remote: [theirs] }, policy.nat);
    this.#options.events.acquire(policy, local[0], remote[0]);
  }

  #known(policy: Policy): KnownPolicy {
    const known = this.#policies.get(policy);
    if (known !== undefined) return known;
    throw new RangeError(`the policy of ${policy.tunnel} is not in the SPD`);
  }

  #send(command: KeyingCommand): void {
    this.#options.channel.send(command);
  }

  #command(kind: 'activate' | 'deactivate' | 'remove' | 'measure', child: ChildRecord): void {
    if (child.isLive) this.#send({ kind, handle: child.handle });
  }

  #disown(child: ChildRecord): void {
    if (child.owner.children.delete(child)) for (const sa of child.inbound) this.#spis.remove(sa);
  }

  #free(child: ChildRecord): void {
    this.#disown(child);
    this.#children.delete(child.handle);
    this.#freeHandles.push(child.handle);
    this.#options.watcher?.removed(child);
  }
}

/** Most children select what their policy does, and the engine then has no list to index again. */
function unlessSame(
  list: readonly Selector[],
  ofPolicy: readonly Selector[],
): readonly Selector[] | undefined {
  return containsAll(list, ofPolicy) && containsAll(ofPolicy, list) ? undefined : list;
}

function own(child: InstalledChild): ChildRecord {
  if (child instanceof ChildRecord) return child;
  throw new TypeError('this child was not installed by key management');
}
