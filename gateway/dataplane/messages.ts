// All that crosses between the control thread and a packet thread: the keying messages, and these.
import type { CryptoConfig } from '../../config/model.js';
import { DROP_REASONS } from '../../ipsec/drops.js';
import type { DropCounters, DropReason } from '../../ipsec/drops.js';
import type { Datagram, StrayPacket } from '../../ipsec/ike/api.js';
import type {
  ChildHandle,
  KeyingCommand,
  KeyingEvent,
  PolicyHandle,
} from '../../ipsec/keying/messages.js';
import type { Flow } from '../../ipsec/spd/flow.js';
import type { Fields, Log } from '../daemon/log.js';
import type { ProducerStatus } from '../ocf/producers.js';
import type { TapSettings } from '../tools/capture/tap.js';
import type { CaptureDirection } from '../tools/pcap/capture-blocks.js';
import type { SizeReport, SocketDescription } from './socket.js';

export interface ThreadSettings {
  readonly crypto: CryptoConfig;
  readonly offload: boolean;
  /** The URL of the module that exports `attachDevice`. */
  readonly deviceModule: string;
  /** In place of the process's own options for Node, which may be another program's. */
  readonly execArgv?: string[];
  /** Its number, from 0, and how many there can be. */
  readonly thread: number;
  readonly threads: number;
  // In shared memory.
  readonly locks: Int32Array;
  readonly dropCounters: Float64Array;
}

/** The control thread opens and closes every descriptor, so none goes with a thread that dies. */
export type Command =
  | KeyingCommand
  | { kind: 'attach-socket'; socket: SocketDescription }
  | { kind: 'detach-socket'; fd: number }
  | { kind: 'move-peer'; remote: string; fd: number }
  /** Takes the place of any device with this id. */
  | { kind: 'attach-device'; interfaceId: number; device: unknown }
  | { kind: 'detach-device'; interfaceId: number }
  /** Works off what is waiting in its sockets and devices. */
  | { kind: 'drain' }
  /** An ESP packet that the kernel gave to IKE's socket. */
  | { kind: 'input'; bytes: Uint8Array }
  /** Likewise an error about one, or an error that another thread got. */
  | { kind: 'size-report'; report: SizeReport }
  /** An IKE message that another tunnel has to carry. */
  | { kind: 'send-via'; datagram: Datagram; via: string }
  /** Starts a tap, or brings it up to date. */
  | { kind: 'tap'; id: number; settings: TapSettings }
  | { kind: 'tap-ike'; datagram: Datagram; direction: CaptureDirection }
  | { kind: 'tap-read'; id: number; bytes: number }
  | { kind: 'query'; id: number; name: keyof Queries; args: unknown[] };

/** The commands that have an answer. */
export interface Queries {
  /** What a packet of this flow would meet on the device. Changes nothing. */
  lookUp(
    interfaceId: number,
    flow: Parameters<Flow['describe']>,
  ): { policy?: PolicyHandle; child?: ChildHandle };
  listProducers(): ProducerStatus[];
  attachProducer(name: string): void;
  detachProducer(name: string): void;
  /** Its last bytes come before the answer. */
  endTap(id: number): void;
  /** Lets go of every descriptor. */
  close(): void;
}

export type Event =
  | { kind: 'keying'; event: KeyingEvent }
  /** It has lowered an SA's MTU, which the other threads must too. */
  | { kind: 'size-report'; report: SizeReport }
  | { kind: 'backlog'; socket: SocketDescription; isBehind: boolean }
  | { kind: 'congested'; socket: SocketDescription; remote: string }
  | { kind: 'device-lost'; interfaceId: number }
  /** An IKE message that the kernel gave to ESP's socket. */
  | { kind: 'datagram'; datagram: Datagram }
  | { kind: 'stray'; stray: StrayPacket }
  | { kind: 'tapped'; id: number; bytes: Uint8Array }
  | { kind: 'log'; level: keyof Log; message: string; fields?: Fields }
  | { kind: 'answer'; id: number; value?: unknown; failure?: string }
  /** A batch of commands has been applied, and the next may come. */
  | { kind: 'applied' };

const REASONS = Object.keys(DROP_REASONS) as DropReason[];

export function newDropTable(): Float64Array {
  return new Float64Array(new SharedArrayBuffer(REASONS.length * Float64Array.BYTES_PER_ELEMENT));
}

/** Counters that are kept in `table`. */
export function dropCountersIn(table: Float64Array): DropCounters {
  const counters = {} as DropCounters;
  for (const [index, reason] of REASONS.entries()) {
    Object.defineProperty(counters, reason, {
      enumerable: true,
      get: () => table[index],
      set: (count: number) => (table[index] = count),
    });
  }
  return counters;
}
