// The way of public-key work: kdispatch → a lane → a producer with room → kdone → callback.
// A request meets its producer as late as possible, so a faster one takes more without any timing.
import { wipeBytesIn } from '../key-bytes.js';
import { checkedCopyOf, sizeOf } from './checks.js';
import { KEY_KINDS } from './operations.js';
import type {
  KeyAnswer,
  KeyKind,
  KeyOperation,
  KeyOutcome,
  KeyProducer,
  KeyRequest,
} from './operations.js';

const MAX_REQUESTS = 8192;
const MAX_BYTES = 32 * 2 ** 20;
/** An operation that kills its producer must not go round for ever. */
const MAX_ATTEMPTS = 3;

/** What the queue needs of the framework's record of a producer. */
export interface KeyOwner {
  readonly producer: { readonly hardware: boolean };
  readonly keyKinds: Set<KeyKind>;
  requests: number;
  report(error: unknown): void;
}

interface Offer {
  readonly index: number;
  readonly owner: KeyOwner;
  producer: KeyProducer;
  pending: number;
}

interface Job extends KeyRequest {
  readonly bytes: number;
  readonly hardwareOnly: boolean;
  readonly callback: (outcome: KeyOutcome) => void;
  attempts: number;
}

/** Jobs that the same producers can do. A slow token holds up only its own lane. */
interface Lane {
  readonly offers: readonly Offer[];
  readonly jobs: Job[];
}

export class KeyQueue {
  readonly #offers = new Map<KeyOwner, Offer>();
  readonly #lanes = new Map<string, Lane>();
  readonly #started = new Map<KeyRequest, Offer>();
  #requests = 0;
  #bytes = 0;
  #isScheduled = false;

  dispatch(
    unchecked: unknown,
    callback: (outcome: KeyOutcome) => void,
    hardwareOnly = false,
  ): void {
    let operation: KeyOperation;
    try {
      operation = checkedCopyOf(unchecked);
    } catch (error) {
      const { message } = error as Error;
      return queueMicrotask(() => callback({ status: 'EINVAL', message }));
    }
    const job = { operation, bytes: sizeOf(operation), hardwareOnly, callback, attempts: 0 };
    this.#requests++;
    this.#bytes += job.bytes;
    if (this.#requests <= MAX_REQUESTS && this.#bytes <= MAX_BYTES) return this.#enqueue(job);
    this.#finish(job, { status: 'ENOBUFS', message: 'too many public-key operations are waiting' });
  }

  register(owner: KeyOwner, kinds: readonly KeyKind[], producer: KeyProducer): void {
    const offer = this.#offers.get(owner) ?? {
      index: this.#offers.size,
      owner,
      producer,
      pending: 0,
    };
    offer.producer = producer;
    this.#offers.set(owner, offer);
    for (const kind of kinds) owner.keyKinds.add(kind);
    this.#sortAgain();
  }

  unregister(owner: KeyOwner, kinds: readonly KeyKind[] = KEY_KINDS): void {
    if (owner.keyKinds.size === 0) return;
    for (const kind of kinds) owner.keyKinds.delete(kind);
    this.#sortAgain();
    try {
      if (owner.keyKinds.size === 0) this.#offers.get(owner)?.producer.withdrawn?.();
    } catch (error) {
      owner.report(error);
    }
  }

  done(request: KeyRequest, answer: KeyAnswer): void {
    const offer = this.#started.get(request);
    if (!offer) throw new Error('the request is not with a producer');
    this.#started.delete(request);
    offer.pending--;
    const job = request as Job;
    if (answer.status !== 'EAGAIN') this.#finish(job, answer);
    else if (job.attempts < MAX_ATTEMPTS) this.#enqueue(job);
    else this.#finish(job, { status: 'EIO', message: answer.message });
    this.#schedule();
  }

  #enqueue(job: Job): void {
    const offers = [...this.#offers.values()].filter((offer) => canDo(offer, job));
    if (offers.length === 0) return this.#finish(job, refusalOf(job));
    const name = offers.map(({ index }) => index).join();
    const lane = this.#lanes.get(name) ?? { offers, jobs: [] };
    this.#lanes.set(name, lane);
    lane.jobs.push(job);
    this.#schedule();
  }

  #sortAgain(): void {
    const jobs = [...this.#lanes.values()].flatMap((lane) => lane.jobs.splice(0));
    this.#lanes.clear();
    for (const job of jobs) this.#enqueue(job);
  }

  #schedule(): void {
    if (this.#isScheduled) return;
    this.#isScheduled = true;
    queueMicrotask(() => {
      this.#isScheduled = false;
      this.#handOver();
    });
  }

  /** Lanes take turns: one that is served goes to the back, where this loop meets it again. */
  #handOver(): void {
    for (const [name, lane] of this.#lanes) {
      const offer = leastBusy(lane.offers);
      const job = offer && lane.jobs.shift();
      if (!offer || !job) continue;
      this.#lanes.delete(name);
      this.#lanes.set(name, lane);
      this.#start(job, offer);
    }
  }

  #start(job: Job, offer: Offer): void {
    job.attempts++;
    offer.pending++;
    offer.owner.requests++;
    this.#started.set(job, offer);
    try {
      offer.producer.process(job);
    } catch (error) {
      const message = `a crypto producer failed: ${(error as Error | undefined)?.message}`;
      if (this.#started.has(job)) this.done(job, { status: 'EIO', message });
    }
  }

  #finish(job: Job, outcome: KeyOutcome): void {
    this.#requests--;
    this.#bytes -= job.bytes;
    wipeBytesIn(job.operation);
    queueMicrotask(() => job.callback(outcome));
  }
}

/** Whether its private key stays on a token, which only that token's producer can use. */
export function isOnToken(operation: KeyOperation): boolean {
  return 'key' in operation && 'uri' in operation.key;
}

function canDo({ owner, producer }: Offer, { operation, hardwareOnly }: Job): boolean {
  if (hardwareOnly && !owner.producer.hardware) return false;
  try {
    return owner.keyKinds.has(operation.kind) && producer.accepts(operation);
  } catch {
    // The same as a refusal, as with `newSession`.
    return false;
  }
}

function refusalOf({ operation, hardwareOnly }: Job): KeyOutcome {
  const who = hardwareOnly ? 'hardware crypto producer' : 'crypto producer';
  const what = isOnToken(operation) ? 'a key on a token, which needs pkcs11' : operation.kind;
  const message = `no ${who} that is attached takes ${what}`;
  return { status: hardwareOnly ? 'EINVAL' : 'EIO', message };
}

/** The producer with the smallest share of its depth in use. Hardware wins a tie. */
function leastBusy(offers: readonly Offer[]): Offer | undefined {
  const load = ({ pending, producer }: Offer): number => pending / producer.depth;
  const rank = ({ owner }: Offer): number => Number(!owner.producer.hardware);
  return offers
    .filter((offer) => load(offer) < 1)
    .sort((a, b) => load(a) - load(b) || rank(a) - rank(b))[0];
}
