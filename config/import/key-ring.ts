// Narrows down the pre-shared keys to compare with a connection, as a hub has thousands of both.
import type { Place } from '../diagnostic.js';
import type { Id } from './identities.js';

export interface SharedKey {
  readonly place: Place;
  /** Absent if its encoding is broken. */
  readonly bytes?: Buffer;
  readonly owners: readonly Id[];
}

export class KeyRing {
  private readonly positions: ReadonlyMap<SharedKey, number>;
  private readonly withPattern: readonly SharedKey[];
  private readonly byOwner = new Map<string, SharedKey[]>();
  private readonly ownKeys = new Map<string, SharedKey[]>();

  constructor(readonly all: readonly SharedKey[]) {
    this.positions = new Map(all.map((key, index) => [key, index]));
    this.withPattern = all.filter(({ owners }) => owners.some(({ kind }) => kind !== 'one'));
    for (const key of all) {
      for (const owner of new Set(key.owners.map((id) => id.key))) {
        if (!this.byOwner.get(owner)?.push(key)) this.byOwner.set(owner, [key]);
      }
    }
  }

  /** In the order of the files. Once a key names the peer, those of other peers cannot win. */
  candidates(us: readonly Id[], peer: Id): readonly SharedKey[] {
    const forPeer = peer.kind === 'one' ? this.byOwner.get(peer.key) : undefined;
    if (!forPeer) return this.all;
    const position = (key: SharedKey): number => this.positions.get(key) ?? 0;
    const keys = new Set([...forPeer, ...this.withPattern, ...this.onlyFor(us)]);
    return [...keys].sort((a, b) => position(a) - position(b));
  }

  private onlyFor(us: readonly Id[]): SharedKey[] {
    const ours = us.map(({ key }) => key);
    const name = JSON.stringify(ours);
    const keys =
      this.ownKeys.get(name) ??
      ours
        .flatMap((id) => this.byOwner.get(id) ?? [])
        .filter(({ owners }) => owners.every(({ key }) => ours.includes(key)));
    this.ownKeys.set(name, keys);
    return keys;
  }
}
