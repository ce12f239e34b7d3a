// What crosses between key management and an engine, in the spirit of PF_KEY (RFC 2367): plain data
// that names policies and children by number. Commands are applied in order, and events told in order.
import type { ChildParams, ChildSizes, Path, Policy } from '../keying.js';
import type { Selector } from '../spd/selector.js';

/** Never used twice. */
export type PolicyHandle = number;
/** It is free again once the engine says `removed`. */
export type ChildHandle = number;

export interface Install extends Omit<ChildParams<ChildHandle>, 'policy' | 'local' | 'remote'> {
  readonly policy: PolicyHandle;
  /** Absent where they are the policy's own. */
  readonly local?: readonly Selector[];
  readonly remote?: readonly Selector[];
  /** The one thing that both sides share (`sad/shared.ts`). Only engines write to it. */
  readonly memory: SharedArrayBuffer;
}

/** A command about a child that has just expired, or was refused, does nothing. */
export type KeyingCommand =
  | { kind: 'add-policy'; handle: PolicyHandle; policy: Policy }
  | { kind: 'reorder-policies'; orders: [handle: PolicyHandle, order: number][] }
  /** `block-policy` removes the children and leaves the policy in its place, discarding. */
  | { kind: 'block-policy' | 'remove-policy'; handle: PolicyHandle }
  /** Packets for a reserved SPI wait until it is installed or released. */
  | { kind: 'reserve-spi' | 'release-spi'; spi: number }
  | { kind: 'install'; handle: ChildHandle; params: Install }
  | { kind: 'activate' | 'deactivate' | 'remove' | 'measure'; handle: ChildHandle }
  | { kind: 'move'; handle: ChildHandle; path: Path; pathMtu?: number };

export type KeyingEvent =
  | { kind: 'acquire'; handle: PolicyHandle; local: Selector; remote: Selector }
  /** `sent` counts the packets of this engine alone. */
  | { kind: 'measured'; handle: ChildHandle; sizes: ChildSizes; driver: string; sent: number }
  | { kind: 'expire'; handle: ChildHandle; limit: 'soft' | 'hard' }
  | { kind: 'peer-moved'; handle: ChildHandle; address: string; port: number }
  | { kind: 'refused'; handle: ChildHandle; reason: string }
  /** The last word about a child, whatever ended it. Its counters change no more. */
  | { kind: 'removed'; handle: ChildHandle };
