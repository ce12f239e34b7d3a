// Which padding our RSA signatures get. A peer announces the hashes that it takes, but not the
// paddings (RFC 7427 §5), and some take only one.
import type { SignaturePadding } from '../../pki/credentials.js';
import { remoteIdKey } from '../../pki/identity-pattern.js';
import type { RemoteId } from '../../pki/identity-pattern.js';

const MAX_REMEMBERED_PEERS = 10_000;

export class RsaPaddings {
  /** By identity, for peers that have refused us. */
  readonly #toTry = new Map<string, SignaturePadding>();

  constructor(private readonly setting: SignaturePadding | 'auto') {}

  /** `theirs` is what the peer signed with. Every peer ought to take PSS (RFC 8247 §3.2). */
  choose(peer: RemoteId, theirs?: SignaturePadding): SignaturePadding {
    if (this.setting !== 'auto') return this.setting;
    return this.#toTry.get(remoteIdKey(peer)) ?? theirs ?? 'pss';
  }

  /** A refusal gives no reason, so each one makes us try the other padding. */
  noteRefusal(peer: RemoteId, refused?: SignaturePadding): void {
    if (refused === undefined) return;
    if (this.#toTry.size === MAX_REMEMBERED_PEERS) this.#toTry.clear();
    this.#toTry.set(remoteIdKey(peer), refused === 'pss' ? 'pkcs1' : 'pss');
  }
}
