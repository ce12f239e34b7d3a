// Runs a stack on this thread: gives it a clock, and joins each of its interfaces to the packet
// thread by two rings.
import { randomFillSync } from 'node:crypto';
import { setTimeout as sleep } from 'node:timers/promises';
import { newDropCounters } from '../../../ipsec/drops.js';
import type { DropCounters, DropReason } from '../../../ipsec/drops.js';
import { PacketPool } from '../../../ipsec/packet.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { PacketSource } from '../../daemon/packets/interfaces.js';
import type { HostInterface } from '../../host/setup.js';
import type { IpOptions } from '../ip.js';
import { Stack } from '../stack.js';
import type { LinkDescription } from './device.js';
import { newRingMemory, RingReader, RingWriter } from './ring.js';

/** TCP waits for room in the first. The second has to take a burst while this thread is busy. */
const FROM_STACK_BYTES = 1 << 19;
const TO_STACK_BYTES = 1 << 22;
const DRAIN_TIMEOUT_MS = 200;

export class Link implements PacketSource<LinkDescription> {
  readonly deviceModule = new URL('device.js', import.meta.url);
  readonly stack: Stack;
  /** Each packet is copied and released before the next is read. */
  readonly #pool = new PacketPool({ packets: 8, largePackets: 4, shared: false });
  readonly #drops = newDropCounters();
  readonly #readers = new Map<LinkDescription, RingReader>();
  /** By interface id. */
  readonly #writers = new Map<number, { writer: RingWriter; rings: LinkDescription }>();
  #isRunDue = false;
  #timer?: NodeJS.Timeout;
  #timerAtMs = Infinity;

  constructor(egressOf: IpOptions['egressOf']) {
    this.stack = new Stack({
      pool: this.#pool,
      drops: this.#drops,
      fillRandom: randomFillSync,
      egressOf,
      now: () => performance.now(),
      wake: (atMs) => this.#wake(atMs),
      hasRoomFor: (id, length) => this.#writers.get(id)?.writer.hasRoomFor(length) ?? true,
      transmit: (packet) => this.#transmit(packet),
    });
  }

  open({ id }: HostInterface): LinkDescription {
    const rings = {
      fromStack: newRingMemory(FROM_STACK_BYTES),
      toStack: newRingMemory(TO_STACK_BYTES),
    };
    const reader = new RingReader(rings.toStack, {
      pool: this.#pool,
      accept: (packet) => {
        if (packet === undefined) return void this.#drops.no_buffer++;
        packet.interfaceId = id;
        this.stack.input(packet);
      },
      onBatchEnd: () => this.#run(),
    });
    this.#readers.set(rings, reader);
    this.#writers.set(id, { writer: new RingWriter(rings.fromStack), rings });
    return rings;
  }

  /** `Routes` asks the engine instead. */
  setCarrier(): void {}

  countDrops(drops: DropCounters): void {
    for (const reason of Object.keys(drops) as DropReason[]) {
      drops[reason] += this.#drops[reason];
      this.#drops[reason] = 0;
    }
  }

  /** Gives the packet thread a moment to take what the stack has still to say. */
  async drain(): Promise<void> {
    const deadlineMs = performance.now() + DRAIN_TIMEOUT_MS;
    const isDrained = (): boolean =>
      [...this.#writers.values()].every(({ writer }) => writer.isEmpty);
    do await sleep(1);
    while (!isDrained() && performance.now() < deadlineMs);
  }

  close(rings: LinkDescription): void {
    this.#readers.get(rings)?.stop();
    this.#readers.delete(rings);
    for (const [id, known] of this.#writers) if (known.rings === rings) this.#writers.delete(id);
    if (this.#readers.size > 0) return;
    clearTimeout(this.#timer);
    this.#timerAtMs = Infinity;
  }

  #transmit(packet: Packet): void {
    const writer = this.#writers.get(packet.interfaceId)?.writer;
    if (!writer?.add(packet)) this.#drops[writer ? 'send_queue_full' : 'no_policy']++;
    this.#pool.release(packet);
    this.#runSoon();
  }

  #run(): void {
    this.stack.run();
    for (const { writer } of this.#writers.values()) writer.publish();
  }

  #runSoon(): void {
    if (this.#isRunDue) return;
    this.#isRunDue = true;
    setImmediate(() => {
      this.#isRunDue = false;
      this.#run();
    });
  }

  /** A timer that is set for earlier stays: the stack asks again when it fires. */
  #wake(atMs: number): void {
    const delayMs = atMs - performance.now();
    if (delayMs <= 0) return this.#runSoon();
    if (atMs >= this.#timerAtMs || this.#readers.size === 0) return;
    clearTimeout(this.#timer);
    this.#timerAtMs = atMs;
    this.#timer = setTimeout(() => {
      this.#timerAtMs = Infinity;
      this.#run();
    }, Math.ceil(delayMs));
  }
}
