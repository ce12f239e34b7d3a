// Finds the keys that open an encrypted IKE message.
import type { IkeKeys } from '../../../../config/sa-files/ike-keys.js';
import { decrypt, MessageCipher } from '../../../../ipsec/ike/message/encrypted.js';
import type { Fragment } from '../../../../ipsec/ike/message/encrypted.js';
import type { Header } from '../../../../ipsec/ike/message/header.js';

/** A log's keys name no SPIs, so they are tried. Each message adds to the trials that are left. */
const FIRST_TRIALS = 100_000;
const TRIALS_PER_MESSAGE = 32;
/** A trial of a longer message counts as several. */
const BYTES_PER_TRIAL = 2048;
/** An IKE SA has new keys after each of up to seven additional key exchanges (RFC 9370). */
const MAX_KEYS_PER_SA = 16;

export class Keyring {
  /** Whether a search was given up before its end. */
  hasGivenUp = false;
  readonly #named = new Map<string, IkeKeys[]>();
  readonly #unnamed: IkeKeys[] = [];
  /** Where among the unnamed keys each IKE SA last found its own. */
  readonly #found = new Map<string, number>();
  #latest = 0;
  #trialsLeft = FIRST_TRIALS;

  constructor(all: readonly IkeKeys[]) {
    for (const keys of all) {
      if (keys.spis === undefined) this.#unnamed.push(keys);
      else {
        const others = this.#named.get(keys.spis) ?? [];
        this.#named.set(keys.spis, [keys, ...others].slice(0, MAX_KEYS_PER_SA));
      }
    }
  }

  open(header: Header, datagram: Uint8Array): Fragment | 'malformed' | 'bad_icv' | 'no_key' {
    const spis = header.spis.initiator + header.spis.responder;
    const named = this.#named.get(spis) ?? [];
    for (const keys of named) {
      const result = openWith(keys, header, datagram);
      if (result !== 'bad_icv') return result;
    }
    // A log and a capture have much the same order, so the search spreads from the last success.
    const count = this.#unnamed.length;
    const centre = this.#found.get(spis) ?? this.#latest;
    this.#trialsLeft += TRIALS_PER_MESSAGE;
    for (let step = 0; step < count; step++) {
      if (this.#trialsLeft <= 0) {
        this.hasGivenUp = true;
        break;
      }
      const index = (centre + (step % 2 === 1 ? (step + 1) / 2 : count - step / 2)) % count;
      const keys = this.#unnamed[index];
      this.#trialsLeft -= (keys.suites.length || 1) * Math.ceil(datagram.length / BYTES_PER_TRIAL);
      const result = openWith(keys, header, datagram);
      if (result === 'bad_icv') continue;
      if (result !== 'malformed') this.#found.set(spis, (this.#latest = index));
      return result;
    }
    return named.length > 0 ? 'bad_icv' : 'no_key';
  }
}

function openWith(keys: IkeKeys, header: Header, datagram: Uint8Array): ReturnType<typeof decrypt> {
  const sender = header.isFromInitiator ? keys.initiator : keys.responder;
  for (const suite of keys.suites) {
    const result = decrypt(header, datagram, new MessageCipher(suite, sender));
    if (result !== 'bad_icv') return result;
  }
  return 'bad_icv';
}
