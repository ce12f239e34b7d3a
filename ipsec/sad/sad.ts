// The security association database (RFC 4301 §4.4.2): the installed children, and their indexes.
import { Protocol } from '../ip/protocols.js';
import type { ChildParams, EngineEvents, Path } from '../keying.js';
import type { Spd } from '../spd/spd.js';
import { Child } from './child.js';
import type { Pipelines } from './child.js';
import type { Limit } from './lifetime.js';
import { Nesting } from './nesting.js';
import type { Sa } from './sa.js';

export class Sad {
  readonly nesting: Nesting;
  readonly #children = new Set<Child>();
  /** We choose inbound SPIs, so the SPI alone finds the SA (RFC 4301 §4.1). IPComp hangs off its bundle. */
  readonly #esp = new Map<number, Sa>();
  readonly #ah = new Map<number, Sa>();
  /** By what an ICMP error quotes: the peer's address, the protocol and the peer's SPI. */
  readonly #byWireHeader = new Map<string, Child[]>();
  #withPorts = 0;
  readonly #spd: Spd;
  readonly #events: EngineEvents<Child>;

  constructor(spd: Spd, events: EngineEvents<Child>) {
    this.nesting = new Nesting(spd);
    this.#spd = spd;
    this.#events = events;
  }

  /** Whether some tunnel's fragments have to be joined before their policy can be checked. */
  get reassembles(): boolean {
    return this.#withPorts > 0 || this.#spd.usesPorts || this.nesting.isInUse;
  }

  findInbound(protocol: number, spi: number): Sa | undefined {
    return this.#inboundIndex(protocol)?.get(spi);
  }

  install(
    params: ChildParams<Child>,
    pipelines: Pipelines,
    counters: Float64Array,
    nowMs: number,
  ): Child {
    const child = new Child(params, this.#spd.entryOf(params.policy), pipelines, counters, nowMs);
    const taken = child.inbound.find((sa) => this.findInbound(sa.protocol, sa.spi) !== undefined);
    if (taken !== undefined) {
      child.retire();
      throw new RangeError(`the inbound SPI 0x${(taken.spi >>> 0).toString(16)} is in use`);
    }
    for (const sa of child.inbound) this.#inboundIndex(sa.protocol)?.set(sa.spi, sa);
    this.#children.add(child);
    if (child.usesPorts) this.#withPorts += 1;
    child.entry.children.add(child);
    this.#indexWireHeader(child);
    this.nesting.add(child);
    return child;
  }

  activate(child: Child): void {
    if (!this.#children.has(child)) return;
    child.entry.senders.add(child);
    this.nesting.refresh(child);
  }

  deactivate(child: Child): void {
    child.entry.senders.delete(child);
  }

  remove(child: Child): void {
    if (!this.#children.delete(child)) return;
    const { entry } = child;
    if (child.usesPorts) this.#withPorts -= 1;
    for (const sa of child.inbound) this.#inboundIndex(sa.protocol)?.delete(sa.spi);
    entry.children.delete(child);
    this.deactivate(child);
    this.#unindexWireHeader(child);
    this.nesting.remove(child);
    child.retire();
  }

  move(child: Child, path: Path, pathMtu?: number): void {
    if (!this.#children.has(child)) return;
    this.#unindexWireHeader(child);
    child.move(path, pathMtu);
    this.#indexWireHeader(child);
    this.nesting.refresh(child);
  }

  /** Tells key management of a limit that was passed. Returns whether the child lives on. */
  survives(child: Child, limit: Limit | undefined): boolean {
    if (limit === undefined) return true;
    if (this.#children.has(child)) {
      if (limit === 'hard') this.remove(child);
      this.#events.expire(child, limit);
    }
    return limit === 'soft';
  }

  /** Returns whether it changed anything. */
  reportPathMtu(
    remote: string,
    protocol: number,
    spi: number,
    mtu: number,
    nowMs: number,
  ): boolean {
    const named = this.#byWireHeader.get(wireHeaderKey(remote, protocol, spi)) ?? [];
    const lowered = named.filter((child) => child.lowerPathMtu(mtu, nowMs));
    for (const child of lowered) this.nesting.refresh(child);
    return lowered.length > 0;
  }

  tick(nowMs: number): void {
    for (const child of this.#children) {
      child.hasReportedMove = false;
      if (child.agePathMtu(nowMs)) this.nesting.refresh(child);
      const isExhausted = child.outbound.some((sa) => sa.isExhausted);
      this.survives(child, isExhausted ? 'hard' : child.lifetime.age(nowMs));
    }
  }

  #inboundIndex(protocol: number): Map<number, Sa> | undefined {
    if (protocol === Protocol.Esp) return this.#esp;
    return protocol === Protocol.Ah ? this.#ah : undefined;
  }

  #indexWireHeader(child: Child): void {
    const key = wireHeaderKeyOf(child);
    this.#byWireHeader.set(key, [...(this.#byWireHeader.get(key) ?? []), child]);
  }

  #unindexWireHeader(child: Child): void {
    const key = wireHeaderKeyOf(child);
    const others = this.#byWireHeader.get(key)?.filter((other) => other !== child) ?? [];
    if (others.length > 0) this.#byWireHeader.set(key, others);
    else this.#byWireHeader.delete(key);
  }
}

function wireHeaderKey(remote: string, protocol: number, spi: number): string {
  return `${remote} ${protocol === Protocol.Udp ? Protocol.Esp : protocol} ${spi | 0}`;
}

function wireHeaderKeyOf({ path, outermost }: Child): string {
  return wireHeaderKey(path.remote, outermost.protocol, outermost.spi);
}
