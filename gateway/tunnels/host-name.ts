// The address of a peer that is known by name. No lookup holds up a packet.
import { canonicalAddress, familyOf, isAddress } from '../../ipsec/ip/address.js';
import type { Resolver } from './resolver.js';
import type { DownReason } from './tunnel.js';

const FIRST_RETRY_MS = 1000;
const LAST_RETRY_MS = 30_000;

export class HostName {
  /** The last answer, which outlasts a failed lookup. The address to try comes first. */
  addresses: readonly string[] = [];
  /** Why there is no address, while there is none. */
  downReason: DownReason;
  #isBusy = false;
  #isStopped = false;
  #retryMs = FIRST_RETRY_MS;
  #timer?: NodeJS.Timeout;

  constructor(
    private readonly ends: { readonly local?: string; readonly remote: string },
    private readonly resolver: Resolver,
    private readonly onAnswer: () => void,
  ) {
    this.downReason = {
      state: 'connecting',
      code: 'resolving',
      reason: `looking up ${ends.remote}`,
    };
  }

  /** Asks again, and moves on from the address that has `failed`, if the name has others. */
  lookUp(failed?: string): void {
    if (this.#isBusy || this.#isStopped) return;
    this.#isBusy = true;
    clearTimeout(this.#timer);
    const { local, remote } = this.ends;
    const family = local === undefined ? 0 : familyOf(local);
    void this.resolver.lookUp({ name: remote, family }).then((answer) => {
      this.#isBusy = false;
      if (this.#isStopped) return;
      if ('error' in answer) this.#fail(answer.error);
      else this.#take(answer.addresses, failed);
      this.onAnswer();
    });
  }

  stop(): void {
    this.#isStopped = true;
    clearTimeout(this.#timer);
  }

  #take(answers: readonly string[], failed = ''): void {
    const found = new Set(answers.filter(isAddress).map(canonicalAddress));
    if (found.size === 0) return this.#fail('no usable address');
    // Known addresses keep their turn, since a name server may shuffle its answers.
    const addresses = [...new Set([...this.addresses.filter((old) => found.has(old)), ...found])];
    const next = addresses.indexOf(failed) + 1;
    this.addresses = [...addresses.slice(next), ...addresses.slice(0, next)];
    this.#retryMs = FIRST_RETRY_MS;
  }

  #fail(why: string): void {
    const reason = `cannot look up ${this.ends.remote} (${why}); check the name and this host's DNS`;
    this.downReason = { state: 'waiting', code: 'lookup_failed', reason };
    this.#timer = setTimeout(() => this.lookUp(), this.#retryMs);
    this.#retryMs = Math.min(2 * this.#retryMs, LAST_RETRY_MS);
  }
}
