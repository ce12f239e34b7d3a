// What a responder keeps between a CREATE_CHILD_SA request that it has accepted and the
// IKE_FOLLOWUP_KE requests that complete it (RFC 9370 §2.2.4).
import { NO_BYTES } from '../message/bytes.js';
import { Notify } from '../message/numbers.js';
import { notify } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { Group } from '../message/transforms.js';
import { wipe } from '../negotiation/keys.js';
import type { ByRole } from '../negotiation/keys.js';
import type { Suite } from '../negotiation/proposals.js';
import { Timer } from './clock.js';
import type { IkeSa } from './ike-sa.js';

/** RFC 9370 §2.2.4 suggests 5 to 20 seconds. */
const FOLLOW_UP_TIMEOUT_MS = 20_000;
const LINK_DATA_BYTES = 8;

/** Our acceptance of a request. It holds nothing that must be released until `admit` has passed. */
export interface Acceptance {
  readonly suite: Suite;
  /** The SA that the request rekeys. */
  readonly replaces?: object;
  /** Called just before we answer, since much can change during a key exchange. May throw. */
  admit(nonces: ByRole<Uint8Array>): { sa: Payload; others: readonly Payload[] };
  /** Makes the SA. */
  complete(secrets: readonly Uint8Array[], nonces: ByRole<Uint8Array>): void;
  release?(): void;
}

/** An accepted request, until its last key exchange is done. */
export class FollowUp {
  readonly #secrets: Uint8Array[] = [];
  readonly #timer: Timer;
  #linkData = NO_BYTES;
  #isOver = false;

  constructor(
    readonly sa: IkeSa,
    readonly acceptance: Acceptance,
    private readonly nonces: ByRole<Uint8Array>,
    private readonly onEnd: () => void,
  ) {
    this.#timer = new Timer(sa.context.clock, () => this.end());
  }

  groupLinkedBy(request: Payloads): Group | undefined {
    const linkData = request.notification(Notify.ADDITIONAL_KEY_EXCHANGE)?.data;
    return linkData && Buffer.compare(linkData, this.#linkData) === 0 ? this.#nextGroup : undefined;
  }

  /** Takes the secret of the exchange at hand, and answers it. */
  proceed(secret: Uint8Array, payloads: readonly Payload[]): void {
    this.#secrets.push(secret);
    if (this.#nextGroup !== undefined) {
      this.#linkData = this.sa.context.randomBytes(LINK_DATA_BYTES);
      this.#timer.setIn(FOLLOW_UP_TIMEOUT_MS);
      this.sa.respond([...payloads, notify(Notify.ADDITIONAL_KEY_EXCHANGE, this.#linkData)]);
      return;
    }
    try {
      // The SA must take packets before the peer learns of it (RFC 7296 §2.8).
      this.acceptance.complete(this.#secrets, this.nonces);
      this.sa.respond(payloads);
    } finally {
      this.end();
    }
  }

  end(): void {
    if (this.#isOver) return;
    this.#isOver = true;
    this.#timer.clear();
    wipe(this.#secrets);
    this.acceptance.release?.();
    this.onEnd();
  }

  get #nextGroup(): Group | undefined {
    return this.acceptance.suite.additionalGroups.at(this.#secrets.length - 1);
  }
}
