// The packets that wait for one descriptor until the end of the batch.
import { constants } from 'node:os';
import { getSystemErrorName } from 'node:util';
import type { Packet, PacketPool } from '../../ipsec/packet.js';
import { MAX_BATCH_PACKETS, PacketRow, type WriteBatch } from './addon.js';

const { EINVAL, EIO, EOPNOTSUPP } = constants.errno;
/** How a kernel refuses an offload. A size error or a full buffer says nothing about it. */
const REFUSALS: readonly number[] = [EINVAL, EIO, EOPNOTSUPP];

/** A way to move many packets at once, which is given up for good when the kernel refuses it. */
export class Offload {
  #isOn: boolean;

  constructor(
    private readonly name: string,
    private readonly options: { offload: boolean; log: { warn(message: string): unknown } },
  ) {
    this.#isOn = options.offload;
  }

  get isOn(): boolean {
    return this.#isOn;
  }

  /** Asks the kernel for the offload, unless it is already off. */
  request(ask: () => boolean): void {
    if (this.#isOn && !ask()) this.turnOff('not supported');
  }

  turnOff(cause: string): void {
    if (!this.#isOn) return;
    this.#isOn = false;
    this.options.log.warn(
      `The kernel refused ${this.name} (${cause}), so it is now off. Traffic continues, more slowly.`,
    );
  }
}

export interface OutboxOptions {
  fd: number;
  pool: PacketPool;
  write: WriteBatch;
  /** Whether packets may share a write. */
  joining?: Offload;
  /** Counts a packet that the kernel did not take. It must not add to an outbox. */
  onFailure: (packet: Packet, errno: number) => void;
}

export class Outbox {
  readonly #rows = new Int32Array(MAX_BATCH_PACKETS * PacketRow.Size);
  readonly #packets: Packet[] = [];
  #count = 0;
  isListed = false;

  constructor(private readonly options: OutboxOptions) {}

  add(packet: Packet): void {
    if (this.#count === MAX_BATCH_PACKETS) this.flush();
    const row = this.#count * PacketRow.Size;
    this.#rows[row + PacketRow.Start] = packet.start;
    this.#rows[row + PacketRow.Length] = packet.length;
    this.#packets[this.#count++] = packet;
  }

  flush(): void {
    const { joining } = this.options;
    if (this.#count === 0 || this.#write(joining?.isOn === true)) return;
    const refusal = this.#settleFailures();
    if (this.#count === 0) return;
    // The offload is to blame only if the same packets pass without it.
    if (!this.#write(false)) this.#settleFailures();
    else if (refusal !== undefined) joining?.turnOff(getSystemErrorName(-refusal));
  }

  /** Empties the outbox and returns true if the kernel took every packet. */
  #write(mayJoin: boolean): boolean {
    const { fd, pool, write } = this.options;
    if (write(fd, pool.bytes, this.#rows, this.#count, mayJoin ? 1 : 0) > 0) return false;
    // Backwards, so that the pool hands the slots out in the same order again.
    while (this.#count > 0) pool.release(this.#packets[--this.#count]);
    return true;
  }

  /** Keeps only the packets of joined writes that failed. Returns the errno of any refusal. */
  #settleFailures(): number | undefined {
    const count = this.#count;
    let refusal: number | undefined;
    this.#count = 0;
    for (let index = 0; index < count; index++) {
      const packet = this.#packets[index];
      const errno = this.#rows[index * PacketRow.Size + PacketRow.Error];
      if (errno !== 0 && this.#rows[index * PacketRow.Size + PacketRow.WasJoined] === 1) {
        if (REFUSALS.includes(errno)) refusal = errno;
        this.add(packet);
        continue;
      }
      if (errno !== 0) this.options.onFailure(packet, errno);
      this.options.pool.release(packet);
    }
    return refusal;
  }
}
