// Which pre-shared key an initiator sends while there are two. A refusal ends the IKE SA, so each
// connection begins with the new key, and a second attempt follows at once with the previous one.
import type { PskCredentials } from '../../pki/credentials.js';

export class PskRotation {
  #next: 'new' | 'previous' = 'new';
  #hasSentNew = false;

  /** The key for this attempt's AUTH. */
  take({ secret, previous }: PskCredentials): Uint8Array {
    const key = (this.#next === 'previous' && previous) || secret;
    this.#next = 'new';
    this.#hasSentNew = previous !== undefined && key === secret;
    return key;
  }

  noteRefusal(): void {
    if (this.#hasSentNew) this.#next = 'previous';
  }

  /** Whether the attempt that has just failed is to be followed by another at once. */
  fallsBack(): boolean {
    const isDue = this.#hasSentNew && this.#next === 'previous';
    this.#hasSentNew = false;
    return isDue;
  }
}
