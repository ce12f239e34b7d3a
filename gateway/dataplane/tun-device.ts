import { closeSync, readFileSync } from 'node:fs';
import type { Packet } from '../../ipsec/packet.js';
import { Joining, MAX_BATCH_FRAMES } from './addon.js';
import type { DataplaneContext } from './context.js';
import { BATCH_BYTES, type PacketSource } from './inbox.js';
import { Outbox } from './outbox.js';

/** Of /proc/net/dev, which unlike /sys always shows our own network namespace. */
const TRANSMIT_DROPS_COLUMN = 11;

export class TunDevice implements PacketSource {
  readonly invalidFrameReason = 'bad_offload_header';
  readonly outbox: Outbox;
  readonly #fd: number;
  readonly #unwatch: () => void;
  #countedDrops: number;
  #hasCarrier = true;

  constructor(
    private readonly context: DataplaneContext,
    readonly name: string,
    private readonly interfaceId: number,
    private readonly onLost: () => void,
  ) {
    const { io, pool, drops, offloads } = context;
    const fd = (this.#fd = io.openTun(Buffer.from(name)));
    let agreed: Joining = Joining.Nothing;
    offloads.tunSegmenting.request(() => (agreed = io.setTunOffloads(fd)) !== Joining.Nothing);
    this.outbox = new Outbox({
      fd,
      pool,
      write: (_fd, arena, rows, count, mayJoin) =>
        io.writeTun(fd, arena, rows, count, mayJoin && (agreed || Joining.Tcp)),
      joining: offloads.tunMerging,
      onFailure: () => drops.tun_write_failed++,
    });
    this.#countedDrops = readTransmitDrops(name) ?? 0;
    this.#unwatch = context.watch(fd, (hasError) => this.#read(hasError));
  }

  accept(packet: Packet): void {
    packet.interfaceId = this.interfaceId;
    this.context.processor.output(packet);
  }

  setCarrier(isUp: boolean): void {
    if (isUp === this.#hasCarrier) return;
    this.context.io.setCarrier(this.#fd, isUp ? 1 : 0);
    this.countKernelDrops();
    this.#hasCarrier = isUp;
  }

  countKernelDrops(): void {
    const total = readTransmitDrops(this.name) ?? this.#countedDrops;
    // Without carrier the kernel drops everything, its own messages too, and no queue is to blame.
    if (this.#hasCarrier)
      this.context.drops.receive_queue_full += Math.max(0, total - this.#countedDrops);
    this.#countedDrops = total;
  }

  close(): void {
    this.outbox.flush();
    this.#unwatch();
    closeSync(this.#fd);
  }

  #read(hasError: boolean): void {
    const { io, inbox } = this.context;
    const count = io.readTun(this.#fd, inbox.staging, inbox.frames, MAX_BATCH_FRAMES, BATCH_BYTES);
    if (count >= 0) inbox.unpack(count, this);
    else if (hasError) this.onLost();
    else this.context.drops.bad_offload_header++;
  }
}

/** Undefined if the device is gone, or the process can open no file. */
function readTransmitDrops(name: string): number | undefined {
  try {
    const line = readFileSync('/proc/self/net/dev', 'utf8')
      .split('\n')
      .find((candidate) => candidate.trimStart().startsWith(`${name}:`));
    const columns = line?.split(':')[1].trim().split(/\s+/);
    return columns && Number(columns[TRANSMIT_DROPS_COLUMN]);
  } catch {
    return undefined;
  }
}
