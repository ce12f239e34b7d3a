// The packet engine: whole IP packets in, whole IP packets out, and no I/O of its own.
import { Dummies } from './datapath/dummies.js';
import { InboundCheck } from './datapath/inbound-check.js';
import { Inbound } from './datapath/inbound.js';
import { Outbound } from './datapath/outbound.js';
import type { Ports } from './datapath/outbound.js';
import { EngineContext } from './datapath/pipeline.js';
import type { EngineContextOptions } from './datapath/pipeline.js';
import { parseIp } from './ip/header.js';
import { COUNTERS_PER_CHILD } from './keying.js';
import type { ChildParams, EngineEvents, Path, Policy } from './keying.js';
import type { Packet } from './packet.js';
import type { Child } from './sad/child.js';
import type { Sa } from './sad/sa.js';
import { Sad } from './sad/sad.js';
import type { Flow } from './spd/flow.js';
import { Spd } from './spd/spd.js';
import type { SpdEntry } from './spd/spd.js';

export interface EngineOptions extends EngineContextOptions {
  ports: Ports;
  /** Raised on the packet path, so handlers must be brief. */
  events: EngineEvents<Child>;
}

/**
 * `output` and `input` take the packet over and run it up to its first crypto request. The rest
 * happens when the framework is flushed, and ends at one of the ports or in a drop counter.
 */
export class Engine {
  readonly #context: EngineContext;
  readonly #spd = new Spd();
  readonly #sad: Sad;
  readonly #inbound: Inbound;
  readonly #outbound: Outbound;
  readonly #dummies: Dummies;
  #nowMs = 0;

  constructor(options: EngineOptions) {
    const { ports, events } = options;
    this.#context = new EngineContext(options);
    this.#sad = new Sad(this.#spd, events);
    this.#inbound = new Inbound(
      this.#context,
      new InboundCheck(this.#context, this.#spd, this.#sad, ports, events),
    );
    this.#outbound = new Outbound(this.#context, this.#spd, this.#sad, ports, events);
    this.#dummies = new Dummies(this.#context.random, (child, length) =>
      this.sendDummy(child, length),
    );
  }

  /** A clear packet from a TUN device. With `packet.via` set, that tunnel carries it. */
  output(packet: Packet): void {
    const verdict = parseIp(packet);
    this.#context.settle(packet, verdict === 'pass' ? this.#outbound.route(packet) : verdict);
  }

  /** A protected packet from the wire. */
  input(packet: Packet): void {
    this.#inbound.input(packet);
  }

  /** Sets the time, on any steady clock. Call it before all else, and then about twice a second. */
  tick(nowMs: number): void {
    this.#nowMs = nowMs;
    this.#sad.tick(nowMs);
    this.#inbound.tick(nowMs);
    this.#outbound.tick(nowMs);
    this.#dummies.tick(nowMs);
  }

  /** Takes a size error about a packet that we sent, and says whether it lowered an SA's MTU. */
  reportPathMtu(remoteAddress: string, protocol: number, spi: number, mtu: number): boolean {
    return this.#sad.reportPathMtu(remoteAddress, protocol, spi, mtu, this.#nowMs);
  }

  /** Sends an ESP packet that hides up to `length` bytes of nothing (RFC 4303 §2.6). */
  sendDummy(child: Child, length: number): void {
    const { pool, count } = this.#context;
    const { isTunnel, mtu, header } = child;
    const room = isTunnel ? mtu : mtu - header.ipBytes;
    const packet = pool.copyOf(new Uint8Array(Math.min(length, room)));
    if (packet === undefined) count('no_buffer', 1);
    else this.#context.settle(packet, this.#outbound.sendDummy(packet, child));
  }

  /** The entry that a packet of this flow would meet on the device. Changes nothing. */
  lookUp(interfaceId: number, flow: Flow): SpdEntry | undefined {
    const entry = this.#spd.lookup(interfaceId, flow);
    return entry?.policy.action === 'protect' ? this.#spd.withFailover(entry, flow) : entry;
  }

  /** If so, all packets of an inbound SA have to come to one engine. */
  get reassembles(): boolean {
    return this.#sad.reassembles;
  }

  findInbound(protocol: number, spi: number): Sa | undefined {
    return this.#sad.findInbound(protocol, spi);
  }

  childrenUnder(policy: Policy): Iterable<Child> {
    return this.#spd.entryOf(policy).children;
  }

  childrenOf(tunnel: string): Child[] {
    return this.#spd.entriesOf(tunnel).flatMap(({ children }) => [...children]);
  }

  addPolicy(policy: Policy): void {
    this.#spd.add(policy);
  }

  /** Gives a policy another place, action or selectors on the same device. Its children stay. */
  replacePolicy(policy: Policy, replacement: Policy): void {
    this.#spd.replace(policy, replacement);
    const isSameTraffic =
      policy.local === replacement.local && policy.remote === replacement.remote;
    for (const child of this.#spd.entryOf(replacement).children)
      child.coversPolicy &&= isSameTraffic;
  }

  removePolicy(policy: Policy): void {
    const entry = this.#spd.entryOf(policy);
    for (const child of entry.children) this.#sad.remove(child);
    this.#outbound.acquireQueue.giveUp(entry);
    this.#spd.remove(policy);
  }

  /** Packets for an inbound SPI wait from now until `releaseSpi`, which follows any `install`. */
  reserveSpi(spi: number): void {
    this.#inbound.larvalSas.add(spi);
  }

  isReserved(spi: number): boolean {
    return this.#inbound.larvalSas.has(spi);
  }

  releaseSpi(spi: number): void {
    this.#inbound.releaseSpi(spi);
  }

  /** The child receives at once, and sends only after `activate`. */
  install(
    params: ChildParams<Child>,
    counters: Float64Array = new Float64Array(COUNTERS_PER_CHILD),
  ): Child {
    const child = this.#sad.install(
      params,
      { inbound: this.#inbound, outbound: this.#outbound },
      counters,
      this.#nowMs,
    );
    if (params.dummyIntervalMs) this.#dummies.add(child, params.dummyIntervalMs, this.#nowMs);
    return child;
  }

  activate(child: Child): void {
    this.#sad.activate(child);
    for (const packet of this.#outbound.acquireQueue.release(child.entry)) {
      this.#context.settle(packet, this.#outbound.route(packet));
    }
  }

  deactivate(child: Child): void {
    this.#sad.deactivate(child);
  }

  remove(child: Child): void {
    this.#sad.remove(child);
  }

  move(child: Child, path: Path, pathMtu?: number): void {
    this.#sad.move(child, path, pathMtu);
  }
}
