// Which Child SAs a session still lacks for one configured child, and how to ask for them.
import type { Policy } from '../../keying.js';
import { MAX_SELECTORS } from '../message/ts-payload.js';
import { Coverage } from '../negotiation/coverage.js';
import { TrafficIndex } from '../negotiation/traffic-index.js';
import {
  containsTraffic,
  narrow,
  sharesTraffic,
  trafficBetween,
} from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSettings, ConnectionHost, Ends } from '../settings.js';
import { Backoff } from './backoff.js';
import type { IkeContext } from './context.js';

const NO_TRAFFIC: TrafficSelectors = { local: [], remote: [] };

/** A NAT may change the addresses that transport mode is asked for, so those are near anything. */
export function indexWanted(wantedChildren: readonly WantedChild[]): TrafficIndex<WantedChild> {
  const index = new TrafficIndex<WantedChild>(({ settings, allowed }) =>
    settings.mode === 'transport' ? NO_TRAFFIC : allowed,
  );
  for (const wanted of wantedChildren) index.add(wanted);
  return index;
}

export class WantedChild {
  readonly backoff: Backoff;
  readonly configured: TrafficSelectors;
  /** As much of that as the mode can carry to this peer, and as a client may use. */
  allowed: TrafficSelectors;
  /** A packet that found no Child SA. */
  trigger?: TrafficSelectors;
  /** The session has its peer's Child SAs counted here. */
  coverage: Coverage;
  /** What the peer has refused since the last pause. */
  readonly #refused = new Set<TrafficSelectors>();

  constructor(
    context: IkeContext,
    readonly settings: ChildSettings,
    private readonly host: ConnectionHost,
    readonly ends: Ends,
  ) {
    this.backoff = new Backoff(context);
    const { local, remote } = host.selectorsOf(settings, ends);
    this.configured = { local, remote };
    const isTransport = settings.mode === 'transport';
    this.allowed = isTransport
      ? (narrow(this.configured, trafficBetween(ends)) ?? NO_TRAFFIC)
      : this.configured;
    this.coverage = new Coverage(this.allowed);
  }

  confine({ local, remote }: Partial<TrafficSelectors>): void {
    const limits = { local: local ?? this.allowed.local, remote: remote ?? this.allowed.remote };
    this.allowed = narrow(limits, this.allowed) ?? NO_TRAFFIC;
    this.coverage = new Coverage(this.allowed);
  }

  /** Asked for each time, since the host may withdraw a policy that has long had no Child SA. */
  get policy(): Policy {
    return this.host.policyOf(this.settings, this.ends);
  }

  /** What to ask for next, if anything. */
  nextSelectors(): TrafficSelectors | undefined {
    const { trigger } = this;
    const forTrigger = trigger && (this.#firstUntried(trigger) ?? this.#narrowedAway(trigger));
    return forTrigger ?? this.#firstUntried();
  }

  /** Returns whether all has now been tried, so that a pause begins. */
  refuse(requested: TrafficSelectors): boolean {
    this.trigger = undefined;
    this.#refused.add(requested);
    return this.pauseIfAllTried();
  }

  /** What was refused is asked for again after the pause, however the last of the others ended. */
  pauseIfAllTried(): boolean {
    if (this.#refused.size === 0 || this.nextSelectors() !== undefined) return false;
    this.#refused.clear();
    this.backoff.fail();
    return true;
  }

  /** Whether all pairs can be asked for in one Child SA. */
  get #mayCombine(): boolean {
    const { local, remote } = this.allowed;
    const [, secondPair] = this.coverage.pairs();
    return (
      this.settings.selectors !== 'per-pair' &&
      secondPair !== undefined &&
      Math.max(local.length, remote.length) <= MAX_SELECTORS
    );
  }

  /** All pairs at once while none has a Child SA, and after that each that is missing. */
  #firstUntried(within?: TrafficSelectors): TrafficSelectors | undefined {
    const { coverage, allowed } = this;
    if (coverage.isComplete) return undefined;
    if (this.#mayCombine) {
      const isUntried = coverage.isEmpty && !this.#refused.has(allowed);
      if (isUntried && (!within || sharesTraffic(allowed, within))) return allowed;
      if (this.settings.selectors === 'combined') return undefined;
    }
    for (const pair of coverage.missing(within)) if (!this.#refused.has(pair)) return pair;
    return undefined;
  }

  /** The peer may have another Child SA for a packet outside the first: name it (RFC 7296 §2.9). */
  #narrowedAway(trigger: TrafficSelectors): TrafficSelectors | undefined {
    const [pair] = this.coverage.pairs(trigger);
    const { served } = this.coverage;
    if (!pair || !served.some((traffic) => sharesTraffic(traffic, pair))) return undefined;
    if (served.some((traffic) => containsTraffic(traffic, trigger))) return undefined;
    const packet = narrow(trigger, pair) ?? NO_TRAFFIC;
    return { local: [...packet.local, ...pair.local], remote: [...packet.remote, ...pair.remote] };
  }
}
