// Which pre-shared key an initiator sends while there are two. A refusal ends the IKE SA, so each
// connection begins with the new key, and a second attempt follows at once with the previous one.
import type { PskCredentials } from '../../pki/credentials.js';

export class PskRotation {
  #triesPrevious = false;
  #hasSentNew = false;

  constructor(private readonly isProving: () => boolean) {}

  /** The key for this attempt's AUTH. */
  take({ secret, previous }: PskCredentials): Uint8Array {
    const key = (this.#triesPrevious && !this.isProving() && previous) || secret;
    this.#hasSentNew = previous !== undefined && key === secret;
    return key;
  }

  noteRefusal(): void {
    this.#triesPrevious = this.#hasSentNew && !this.isProving();
  }

  noteSuccess(): void {
    this.#triesPrevious = false;
  }

  /** Whether the attempt that has just failed is to be followed by another at once. */
  fallsBack(): boolean {
    const isDue = this.#hasSentNew && this.#triesPrevious;
    this.#hasSentNew = false;
    return isDue;
  }
}
