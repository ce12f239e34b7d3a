// What all parts of one IKE instance share: time, randomness, cryptography and counters.
import { wipeBytesIn } from '../../../ocf/key-bytes.js';
import type { KeyKind, KeyOperation, KeyOutcome, KeyResult } from '../../../ocf/keys/operations.js';
import { LoginThrottle } from '../../eap/throttle.js';
import type { Keying } from '../../keying.js';
import type { Rejection } from '../../pki/credentials.js';
import type { PkiServices } from '../../pki/services.js';
import { Random } from '../../random.js';
import type { IkeCounters, IkeOptions, LoginCounters } from '../api.js';
import { FatalError, IkeError, temporary } from '../message/errors.js';
import { Clock } from './clock.js';
import { waitFor } from './task.js';
import type { Task } from './task.js';

/** At least half the key of any PRF (RFC 7296 §2.10). */
const NONCE_BYTES = 32;
const UNAUTHENTICATED_LOG_BURST = 30;
const UNAUTHENTICATED_LOG_INTERVAL_MS = 1000;

export class IkeContext {
  readonly clock = new Clock();
  readonly keying: Keying;

  // prettier-ignore
  readonly counters: IkeCounters = {
    malformed: 0, unknown_spi: 0, bad_icv: 0, unexpected: 0, cookie_sent: 0, overloaded: 0, refused: 0,
  };
  readonly logins: LoginCounters = { succeeded: 0, failed: 0, throttled: 0, abandoned: 0 };
  readonly loginThrottle = new LoginThrottle();
  /** Public-key operations under way, also those whose IKE SA has closed. */
  computing = 0;
  nextSessionId = 1;
  readonly #random: Random;
  #logFullAtMs = 0;

  constructor(readonly options: IkeOptions) {
    this.keying = options.keying;
    this.#random = new Random(options.fillRandom);
  }

  get nowMs(): number {
    return this.clock.nowMs;
  }

  randomBytes(length: number): Uint8Array {
    const bytes = new Uint8Array(length);
    this.options.fillRandom(bytes);
    return bytes;
  }

  /** Jitter keeps the two ends, and many tunnels, from acting in step (RFC 7296 §2.8.1). */
  between(least: number, most: number): number {
    return least + ((most - least) * (this.#random.nextWord() >>> 0)) / 2 ** 32;
  }

  newNonce(): Uint8Array {
    return this.randomBytes(NONCE_BYTES);
  }

  /** Whether there is room in the log for one more line that an unauthenticated peer has caused. */
  mayLogUnauthenticated(): boolean {
    const fullAtMs = Math.max(this.#logFullAtMs, this.nowMs) + UNAUTHENTICATED_LOG_INTERVAL_MS;
    if (fullAtMs > this.nowMs + UNAUTHENTICATED_LOG_BURST * UNAUTHENTICATED_LOG_INTERVAL_MS)
      return false;
    this.#logFullAtMs = fullAtMs;
    return true;
  }

  /** Runs a public-key operation off this thread. `ifInvalid` says what bad input means. */
  *compute<Kind extends KeyKind>(
    operation: KeyOperation<Kind> & { kind: Kind },
    ifInvalid?: () => IkeError,
  ): Task<KeyResult<Kind>> {
    const outcome = yield* this.#outcomeOf<Kind>(operation);
    if (outcome.status === 'ok') return outcome.result;
    if (outcome.status === 'ENOBUFS') throw temporary('the crypto queue is full');
    if (outcome.status === 'EINVAL' && ifInvalid) throw ifInvalid();
    throw new IkeError(
      'crypto_failed',
      `the operation "${operation.kind}" failed: ${outcome.message}`,
    );
  }

  /** Asks about a peer's certificates, and again after each CRL that had to be fetched first. */
  *judge<Verdict extends object>(
    ask: (epochMs: number, pki: PkiServices) => Verdict | Rejection,
  ): Task<Verdict | Rejection> {
    for (;;) {
      const verdict = ask(this.clock.epochMs, this.options.pki);
      if (!('code' in verdict) || !verdict.retryAfter) return verdict;
      yield* waitFor<void>(verdict.retryAfter);
    }
  }

  /** A bug of ours costs the one IKE SA that met it, and not every tunnel. */
  explain(error: unknown): IkeError {
    if (error instanceof IkeError) return error;
    const stack = error instanceof Error ? error.stack : String(error);
    if (this.mayLogUnauthenticated()) this.options.log('error', `internal error in IKE: ${stack}`);
    return new FatalError(
      'internal_error',
      'espgate met an internal error; the log has the details',
    );
  }

  /** A result that comes after its task was cancelled is wiped. */
  *#outcomeOf<Kind extends KeyKind>(
    operation: KeyOperation<Kind> & { kind: Kind },
  ): Task<KeyOutcome<Kind>> {
    let isAwaited = true;
    try {
      return yield* waitFor<KeyOutcome<Kind>>((resume) => {
        this.options.crypto.kdispatch<Kind>(operation, (outcome) => {
          this.computing -= 1;
          if (isAwaited) resume(outcome);
          else wipeBytesIn(outcome);
        });
        this.computing += 1;
      });
    } finally {
      isAwaited = false;
    }
  }
}
