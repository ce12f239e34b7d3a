// The packet-io addon (gateway/dataplane/native/), and the layout of its tables (batch.h).
import { loadAddon } from '../../drivers/native/load.js';
import type { Family } from '../../ipsec/ip/address.js';

export const MAX_BATCH_PACKETS = 256;
export const MAX_BATCH_FRAMES = 64;
/** The staging space that one frame may need. */
export const FRAME_ROOM_BYTES = 66 * 1024;

export const FrameRow = { Start: 0, Length: 1, Segments: 2, LongestSegment: 3, Size: 4 } as const;
export const SegmentRow = {
  Start: 0,
  Length: 1,
  FrameStart: 2,
  FrameLength: 3,
  Index: 4,
  Size: 5,
} as const;
export const PacketRow = { Start: 0, Length: 1, Error: 2, WasJoined: 3, Size: 4 } as const;

/** What may share a write to a TUN device. A socket only tells `Nothing` from the rest. */
export const Joining = { Nothing: 0, Tcp: 1, TcpAndUdp: 2 } as const;
export type Joining = (typeof Joining)[keyof typeof Joining];

type Flag = 0 | 1;

/** Writes a batch, fills in the outcome of each row, and returns how many failed. */
export type WriteBatch = (
  fd: number,
  arena: Uint8Array,
  rows: Int32Array,
  count: number,
  mayJoin: Joining,
) => number;

export interface SizeError {
  remote: Buffer;
  mtu: number;
  /** From our own interface, not from ICMP. Such an error quotes nothing. */
  isLocal: boolean;
  quoted: Buffer;
}

export interface PacketIo {
  watch(fd: number, onReady: (hasError: boolean) => void): object;
  unwatch(handle: object): void;

  sendUnixDatagram(path: Uint8Array, message: Uint8Array): void;

  openTun(name: Uint8Array): number;
  hasTunQueues(fd: number): boolean;
  detachTunQueue(fd: number): void;
  setTunOffloads(fd: number): Joining;
  setCarrier(fd: number, isUp: Flag): void;
  /** Returns the number of frames, or -errno. */
  readTun(
    fd: number,
    staging: Uint8Array,
    frames: Int32Array,
    limit: number,
    byteBudget: number,
  ): number;
  writeTun: WriteBatch;
  copySegments(staging: Uint8Array, arena: Uint8Array, rows: Int32Array, count: number): void;

  openUdp(family: Family, port: number, mark: number): number;
  /** A further socket on the first one's port. `steerUdp` says what it gets. */
  openEspBeside(fd: number, family: Family, port: number, mark: number): number;
  steerUdp(fd: number, family: Family, shares: number, further: number): void;
  steerRaw(fd: number, family: Family, shares: number, share: number): void;
  openRaw(family: Family, protocol: number, mark: number, isDeaf: Flag): number;
  openIcmpv6(type: number): number;
  openNetlink(protocol: number, groups: number): number;
  enableUdpGro(fd: number): boolean;
  hasUdpSegmentation(fd: number): boolean;
  countSocketDrops(fd: number): number;
  probeRoute(
    local: Uint8Array,
    remote: Uint8Array,
    port: number,
    mark: number,
  ): { source: Buffer; mtu: number } | undefined;
  receive(
    fd: number,
    staging: Uint8Array,
    frames: Int32Array,
    limit: number,
    protocol: number,
    port: number,
  ): number;
  readSizeErrors(fd: number): SizeError[];
  sendUdp: WriteBatch;
  sendRaw: WriteBatch;
  sendDatagram(
    fd: number,
    payload: Uint8Array,
    local: Uint8Array,
    remote: Uint8Array,
    port: number,
    isProbe: number,
  ): boolean;
}

export function loadPacketIo(): PacketIo {
  return loadAddon<PacketIo>('packet-io');
}

/** A kernel may have been built or started without IPv6. */
export function unlessFamilyIsMissing<Result>(action: () => Result): Result | undefined {
  try {
    return action();
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === 'EAFNOSUPPORT') return undefined;
    throw error;
  }
}
