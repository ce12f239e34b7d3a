// What is kept of rekeys under way: their collisions, and the commands that wait for them.
import { temporary } from '../message/errors.js';
import { isLower, lowestNonce } from '../negotiation/keys.js';
import type { ByRole } from '../negotiation/keys.js';
import type { Backoff } from './backoff.js';
import type { IkeSa } from './ike-sa.js';

/** A rekey of ours, with which the peer's rekey of the same SA may collide (RFC 7296 §2.8.1, §2.8.2). */
export class OwnRekey {
  #isDecided = false;
  #collidingNonce?: Uint8Array;

  /** Called as we answer the peer's rekey. Once our own is answered, that comes too late. */
  collideWith(nonces: ByRole<Uint8Array>): void {
    if (this.#isDecided) throw temporary('we have just rekeyed this SA ourselves');
    this.#collidingNonce = lowestNonce(nonces);
  }

  /** Called when the peer has accepted our rekey. Returns whether what it makes is to stay. */
  wins(nonces: ByRole<Uint8Array>): boolean {
    this.#isDecided = true;
    return this.#collidingNonce === undefined || isLower(this.#collidingNonce, lowestNonce(nonces));
  }
}

/** A Child SA, as far as a command waits for it. */
interface Rekeyable {
  readonly isCurrent: boolean;
  readonly backoff: Backoff;
}

interface Command {
  readonly children: ReadonlySet<Rekeyable>;
  readonly sa: IkeSa;
  readonly done: (failure?: string) => void;
}

/** The operator's `rekey` commands, each until all the SAs that it found have been replaced. */
export class RekeyCommands {
  #commands: Command[] = [];

  add(children: readonly Rekeyable[], sa: IkeSa, done: Command['done']): void {
    for (const child of children) child.backoff.reset();
    this.#commands.push({ children: new Set(children), sa, done });
  }

  wantsRekeyOf(child: Rekeyable): boolean {
    return this.#commands.some(({ children }) => children.has(child));
  }

  wantsIkeRekey(sa: IkeSa): boolean {
    return this.#commands.some((command) => command.sa === sa && !hasChildrenLeft(command));
  }

  settle(current: IkeSa): void {
    this.#finish((command) => command.sa !== current && !hasChildrenLeft(command));
  }

  fail(reason: string): void {
    this.#finish(() => true, reason);
  }

  #finish(isOver: (command: Command) => boolean, failure?: string): void {
    const over = this.#commands.filter(isOver);
    this.#commands = this.#commands.filter((command) => !over.includes(command));
    for (const { done } of over) done(failure);
  }
}

function hasChildrenLeft({ children }: Command): boolean {
  return [...children].some(({ isCurrent }) => isCurrent);
}
