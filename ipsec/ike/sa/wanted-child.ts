// Which Child SAs a session still lacks for one configured child, and how to ask for them.
import type { Policy } from '../../keying.js';
import { MAX_SELECTORS } from '../message/ts-payload.js';
import {
  covers,
  narrow,
  overlaps,
  pairsOf,
  trafficBetween,
} from '../negotiation/traffic-selectors.js';
import type { TrafficSelectors } from '../negotiation/traffic-selectors.js';
import type { ChildSettings, ConnectionHost, Ends } from '../settings.js';
import { Backoff } from './backoff.js';
import type { ChildSet } from './child-sa.js';
import type { IkeContext } from './context.js';

const NO_TRAFFIC: TrafficSelectors = { local: [], remote: [] };

export class WantedChild {
  readonly backoff: Backoff;
  readonly configured: TrafficSelectors;
  /** As much of that as the mode can carry to this peer. */
  readonly allowed: TrafficSelectors;
  /** A packet that found no Child SA. */
  trigger?: TrafficSelectors;
  readonly #pairs: readonly TrafficSelectors[];
  /** What the peer has refused since the last pause. */
  #refused: TrafficSelectors[] = [];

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
    this.#pairs = pairsOf(this.allowed);
  }

  /** Asked for each time, since the host may withdraw a policy that has long had no Child SA. */
  get policy(): Policy {
    return this.host.policyOf(this.settings, this.ends);
  }

  /** The pairs of subnets that have no Child SA. */
  missing(children: readonly ChildSet[]): TrafficSelectors[] {
    return this.#pairs.filter((pair) => !children.some((set) => set.serves(pair)));
  }

  /** What to ask for next, if anything. */
  nextSelectors(children?: ChildSet): TrafficSelectors | undefined {
    const missing = this.missing(children ? [children] : []);
    const { selectors } = this.settings;
    const { local, remote } = this.allowed;
    const mayCombine =
      selectors !== 'per-pair' &&
      this.#pairs.length > 1 &&
      Math.max(local.length, remote.length) <= MAX_SELECTORS;
    const whole = mayCombine && missing.length === this.#pairs.length ? [this.allowed] : [];
    const requests = mayCombine && selectors === 'combined' ? whole : [...whole, ...missing];
    const untried = requests.filter((requested) => !this.#refused.includes(requested));
    const { trigger } = this;
    if (trigger === undefined) return untried.at(0);
    return (
      untried.find((requested) => overlaps(requested, trigger)) ??
      this.#narrowedAway(trigger, children) ??
      untried.at(0)
    );
  }

  /** Returns whether all has now been tried, so that a pause begins. */
  refuse(requested: TrafficSelectors, children: ChildSet): boolean {
    this.trigger = undefined;
    this.#refused.push(requested);
    return this.pauseIfAllTried(children);
  }

  /** What was refused is asked for again after the pause, however the last of the others ended. */
  pauseIfAllTried(children: ChildSet): boolean {
    if (this.#refused.length === 0 || this.nextSelectors(children) !== undefined) return false;
    this.#refused = [];
    this.backoff.fail();
    return true;
  }

  /** The peer may have another Child SA for a packet outside the first: name it (RFC 7296 §2.9). */
  #narrowedAway(trigger: TrafficSelectors, children?: ChildSet): TrafficSelectors | undefined {
    const pair = this.#pairs.find((each) => overlaps(each, trigger));
    if (!pair || !children?.serves(pair)) return undefined;
    if (children.all.some(({ state, terms }) => state === 'live' && covers(terms, trigger)))
      return undefined;
    const packet = narrow(trigger, pair) ?? NO_TRAFFIC;
    return { local: [...packet.local, ...pair.local], remote: [...packet.remote, ...pair.remote] };
  }
}
