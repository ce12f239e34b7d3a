// Where one session lives: its primary, and the replicas that its traffic has called for.
import type { SessionParams } from './algorithms.js';
import type { Binding } from './binding.js';
import type { Registry } from './registry.js';
import type { Request } from './request.js';
import { SHORT_QUEUE } from './suite.js';
import type { Candidate, Suite } from './suite.js';

const SKIPS_AFTER_REFUSAL = 1024;

export class Placement {
  primary: Binding;
  #replicas: Map<Candidate, Binding> | undefined = undefined;
  #epoch: number;
  #isReleased = false;
  readonly #registry: Registry;
  readonly #suite: Suite;
  readonly #params: SessionParams;

  /** Throws if no producer takes the session. */
  constructor(registry: Registry, suite: Suite, params: SessionParams) {
    const primary = registry.bind(suite, params);
    if (primary instanceof Error) throw primary;
    this.primary = primary;
    this.#epoch = registry.epoch;
    this.#registry = registry;
    this.#suite = suite;
    this.#params = params;
    suite.sessions++;
  }

  /** Moves to the best producer that takes the session. Returns false if there is none. */
  move(): boolean {
    const { primary } = this;
    this.#epoch = this.#registry.epoch;
    this.#dropReplicas();
    const better = this.#registry.bind(
      this.#suite,
      this.#params,
      primary.retired ? undefined : primary,
    );
    if (better instanceof Error) return false;
    if (better !== primary) primary.retire();
    this.primary = better;
    return true;
  }

  /**
   * Queues a session's requests at the primary, for as long as there is nothing to decide, and
   * returns the first that it left. This is the way of nearly every packet.
   */
  startPlain(first: Request | undefined): Request | undefined {
    const { primary } = this;
    const { layout, contenders, smallBytes } = this.#suite;
    if (primary.retired || this.#epoch !== this.#registry.epoch || layout.compresses) return first;
    const hasRivals = contenders.length > 0;
    if (hasRivals && primary.candidate !== contenders[0]) return first;
    const { waiting } = primary.registration;
    const before = waiting.length;
    let request = first;
    try {
      for (; request !== undefined && layout.plainlyAdmits(request); request = request.next) {
        if (hasRivals && (waiting.length >= SHORT_QUEUE || !isWithin(request, smallBytes))) break;
        request.binding = primary;
        waiting.push(request);
      }
    } catch {
      // A field of this request has the wrong type, and the full check will refuse it.
    }
    primary.started += waiting.length - before;
    return request;
  }

  /** Queues a request where it will be done soonest. The primary must not be retired. */
  start(request: Request): void {
    if (this.#epoch !== this.#registry.epoch) this.move();
    const { primary } = this;
    const { contenders, layout, inlineBelowNs } = this.#suite;
    if (contenders.length === 0) return primary.start(request);
    const bytes = layout.workBytes(request);
    const staysInline =
      primary.candidate === contenders[0] && primary.candidate.inlineNs(bytes) < inlineBelowNs;
    if (staysInline || primary.candidate.requestNs === 0) primary.start(request);
    else this.#startOnSoonest(request, bytes);
  }

  release(): void {
    if (this.#isReleased) return;
    this.#isReleased = true;
    this.#suite.sessions--;
    this.#dropReplicas();
    this.primary.retire();
  }

  #startOnSoonest(request: Request, bytes: number): void {
    const best = this.#soonest(bytes);
    const binding = best === this.primary.candidate ? this.primary : this.#replicaOn(best);
    if (binding.registration.latencyNs > 0) {
      request.costNs = binding.candidate.costNs(bytes);
      binding.registration.pendingNs += request.costNs;
    }
    binding.start(request);
  }

  #soonest(bytes: number): Candidate {
    const { contenders } = this.#suite;
    const primary = this.primary.candidate;
    let best = primary;
    let bestNs = primary.finishNs(bytes);
    for (let index = 0; index < contenders.length; index++) {
      const other = contenders[index];
      if (other === primary || other.registration.latencyNs >= bestNs) continue;
      const otherNs = other.finishNs(bytes);
      if (otherNs >= bestNs || !this.#mayUse(other)) continue;
      best = other;
      bestNs = otherNs;
    }
    return best;
  }

  #mayUse(candidate: Candidate): boolean {
    if (candidate.skips === 0 || this.#replicas?.get(candidate)?.retired === false) return true;
    candidate.skips--;
    return false;
  }

  /** Falls back on the primary if the producer has no room for the session. */
  #replicaOn(candidate: Candidate): Binding {
    let replica = this.#replicas?.get(candidate);
    if (replica === undefined || replica.retired) {
      replica = openReplica(this.#registry, candidate, this.#params);
      if (replica === undefined) return this.primary;
      (this.#replicas ??= new Map()).set(candidate, replica);
    }
    replica.wasUsed = true;
    return replica;
  }

  #dropReplicas(): void {
    for (const replica of this.#replicas?.values() ?? []) replica.retire();
    this.#replicas = undefined;
  }
}

function isWithin({ payloadLength, authLength }: Request, bytes: number): boolean {
  return payloadLength < bytes && authLength < bytes;
}

function openReplica(
  registry: Registry,
  candidate: Candidate,
  params: SessionParams,
): Binding | undefined {
  const { bindings } = candidate.registration;
  try {
    const replica = registry.open(candidate, params);
    if (replica) return Object.assign(replica, { isReplica: true });
  } catch {
    // The same as a refusal: the session has its primary.
  }
  // Replicas that have been idle since the last refusal make room for busy ones.
  for (const binding of bindings) {
    if (binding.isReplica && !binding.wasUsed) binding.retire();
    binding.wasUsed = false;
  }
  candidate.skips = Math.max(SKIPS_AFTER_REFUSAL, bindings.size);
  return undefined;
}
