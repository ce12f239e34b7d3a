// Moves whole IP packets between descriptors and an engine. `wakeUp` is the whole of a packet's way.
import type { DropCounters, DropReason } from '../../ipsec/drops.js';
import type { Packet, PacketPool } from '../../ipsec/packet.js';
import { loadPacketIo } from './addon.js';
import { Inbox } from './inbox.js';
import { Offload } from './outbox.js';

export interface DataplaneOptions {
  readonly pool: PacketPool;
  readonly drops: DropCounters;
  /** Each call hands a packet over: `output` one from a device, and `input` one from a socket. */
  readonly engine: Record<'output' | 'input', (packet: Packet) => void>;
  /** The framework in which the engine queues its requests. */
  readonly crypto?: Record<'expectFlush' | 'flush', () => void>;
  /** Called after each write of all that was finished. */
  readonly afterWrite?: () => void;
  readonly offload: boolean;
  readonly log: { warn(message: string): unknown };
}

/** A descriptor that packets come from. */
export interface Source {
  /** What a frame that cannot be cut into packets is counted as. */
  readonly invalidFrameReason: DropReason;
  /** Reads one batch into the inbox, and returns the number of frames. */
  read(hasError: boolean): number;
  /** Takes over one of its packets, and gives it to the engine if it is for that. */
  accept(packet: Packet): void;
}

/** Where packets wait until the end of a wake-up. */
export interface Sink {
  /** For the dataplane: whether it already has this sink on its list to flush. */
  isListed: boolean;
  add(packet: Packet): void;
  /** Writes its packets, and releases them. */
  flush(): void;
}

/** The clear side of the tunnels with one interface id. */
export interface Device {
  readonly outbox: Sink;
  drain?(): void;
  detach(): void;
}

/** What a module exports to be the source of clear packets. `tun-device.ts` is the usual one. */
export type AttachDevice<Description = unknown> = (
  dataplane: Dataplane,
  interfaceId: number,
  description: Description,
  onLost: () => void,
) => Device;

/** Enough for the longest queue of a device or socket. */
const MAX_DRAINED_BATCHES = 256;

export class Dataplane {
  readonly io = loadPacketIo();
  readonly inbox: Inbox;
  readonly offloads: Record<
    'tunSegmenting' | 'tunMerging' | 'udpSegmenting' | 'udpMerging',
    Offload
  >;
  readonly #listed: Sink[] = [];
  #listedCount = 0;
  #isWriteDue = false;

  constructor(readonly options: DataplaneOptions) {
    this.inbox = new Inbox(this.io, options.pool, options.drops);
    this.offloads = {
      tunSegmenting: new Offload('segmentation offload on the TUN device', options),
      tunMerging: new Offload('merging of packets on the TUN device', options),
      udpSegmenting: new Offload('UDP segmentation', options),
      udpMerging: new Offload('merging of received UDP datagrams', options),
    };
  }

  /** Wakes up whenever `fd` is ready. Returns the function that ends that. */
  watch(fd: number, source: Source): () => void {
    const handle = this.io.watch(fd, (hasError) => this.wakeUp(source, hasError));
    return () => this.io.unwatch(handle);
  }

  /** One batch from one source, so that a flood from one starves no other. Returns its frames. */
  wakeUp(source: Source, hasError: boolean): number {
    const { inbox } = this;
    const { crypto } = this.options;
    this.#isWriteDue = true;

    // Read. A frame may stand for many packets, which are cut from it a few hundred at a time.
    const frames = source.read(hasError);
    inbox.begin(frames, source.invalidFrameReason);
    for (let count = inbox.cut(); count > 0; count = inbox.cut()) {
      // First halves: the engine finds each packet's policy and SA, and queues its crypto request.
      crypto?.expectFlush();
      for (let index = 0; index < count; index++) source.accept(inbox.packets[index]);
      // Crypto, a batch for each producer. Then the callbacks run the second halves, and `enqueue`.
      crypto?.flush();
    }
    // Write, a batch for each descriptor.
    this.#finish();
    return frames;
  }

  /** Works off what is waiting in a source. */
  drain(source: Source): void {
    for (let left = MAX_DRAINED_BATCHES; left > 0 && this.wakeUp(source, false) > 0;) left--;
  }

  /** Takes over a finished packet. Outside a wake-up, as after an asynchronous producer, it leaves in a microtask. */
  enqueue(packet: Packet, sink: Sink | undefined, reasonIfNone: DropReason): void {
    if (sink === undefined) {
      this.options.drops[reasonIfNone]++;
      this.options.pool.release(packet);
      return;
    }
    sink.add(packet);
    if (sink.isListed) return;
    sink.isListed = true;
    this.#listed[this.#listedCount++] = sink;
    this.writeSoon();
  }

  writeSoon(): void {
    if (this.#isWriteDue) return;
    this.#isWriteDue = true;
    queueMicrotask(this.#finish);
  }

  write(): void {
    for (let index = 0; index < this.#listedCount; index++) {
      this.#listed[index].isListed = false;
      this.#listed[index].flush();
    }
    this.#listedCount = 0;
  }

  readonly #finish = (): void => {
    this.write();
    this.options.afterWrite?.();
    this.#isWriteDue = false;
  };
}
