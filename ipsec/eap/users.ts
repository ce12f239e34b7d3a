// Who may log in, and what a session knows of the user who did.
import type { Selector } from '../spd/selector.js';

/** What access is granted to. */
export interface User {
  /** As `users` spells it, or else as the certificate or the RADIUS server does. */
  readonly name: string;
  /** Fixed addresses in canonical text, at most one of each family. */
  readonly addresses: readonly string[];
  /** If present, all that the user may reach. */
  readonly subnets?: readonly Selector[];
}

/** An entry of `users`. One without a password is for a certificate. */
export interface Account extends User {
  /** NtPasswordHash (RFC 2759 §8.3), which is as good as the password for logging in. */
  readonly ntHash?: Uint8Array;
}

/** By `userKey`. */
export type Users = ReadonlyMap<string, Account>;

export type LoginMethod = 'password' | 'certificate' | 'eap-tls' | 'radius';

/** A user's proof, which stays with the session. */
export interface Login {
  /** A valid user has logged in, but may have given another's name. */
  readonly isNameUnproven?: boolean;
  readonly user: User;
  readonly method: LoginMethod;
  /** The `identityKey` of IDi. It is not proven, so it may only tell one user's devices apart. */
  readonly device: string;
  /** By the calendar, when the RADIUS server wants the session to end. */
  readonly notAfterMs?: number;
  /** The `userKey` of each proven name, and the entry of `users` that the first had. */
  readonly keys: readonly string[];
  readonly account?: Account;
  readonly accounting?: Accounting;
}

/** Reports a session to the RADIUS server. It sends the interim updates by itself. */
export interface Accounting {
  /** Once, when the session has its addresses. */
  start(addresses: readonly string[], usage: () => Usage): void;
  /** `code` is that of the problem which ended it. Does nothing unless it was started. */
  stop(code: string): void;
}

/** Totals over all Child SAs that a session has had. "In" is from the user. */
export interface Usage {
  readonly bytesIn: number;
  readonly bytesOut: number;
  readonly packetsIn: number;
  readonly packetsOut: number;
}

/** A RADIUS attribute holds no more. */
export const MAX_NAME_BYTES = 253;

/** Equal for the ways in which clients spell one name: in any case, and Windows with `DOMAIN\`. */
export function userKey(name: string): string {
  return name
    .slice(name.indexOf('\\') + 1)
    .normalize()
    .toLowerCase();
}
