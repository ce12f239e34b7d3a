// The security association database (RFC 4301 §4.4.2): the installed children, and their indexes.
import { Protocol } from '../ip/protocols.js';
import type { ChildParams, KeyingEvents, Path, SaParams } from '../keying.js';
import type { Random } from '../random.js';
import type { Spd } from '../spd/spd.js';
import { Child } from './child.js';
import type { Pipelines } from './child.js';
import type { Limit } from './lifetime.js';
import { Nesting } from './nesting.js';
import type { Sa } from './sa.js';

/** Lower SPIs are reserved (RFC 4303 §2.1). */
const FIRST_SPI = 256;

/** Hears of every child that enters or leaves the SAD, whoever caused that. */
export interface ChildWatcher {
  installed(child: Child): void;
  removed(child: Child): void;
}

export class Sad {
  readonly nesting: Nesting;
  readonly #children = new Set<Child>();
  /** We choose inbound SPIs, so the SPI alone finds the SA (RFC 4301 §4.1). IPComp hangs off its bundle. */
  readonly #esp = new Map<number, Sa>();
  readonly #ah = new Map<number, Sa>();
  readonly #reserved = new Set<number>();
  readonly #cpis: Cpis;
  /** By what an ICMP error quotes: the peer's address, the protocol and the peer's SPI. */
  readonly #byWireHeader = new Map<string, Child[]>();
  readonly #spd: Spd;
  readonly #random: Random;
  readonly #events: KeyingEvents;
  readonly #watcher: ChildWatcher | undefined;

  constructor(spd: Spd, random: Random, events: KeyingEvents, watcher?: ChildWatcher) {
    this.nesting = new Nesting(spd);
    this.#spd = spd;
    this.#random = random;
    this.#cpis = new Cpis(random);
    this.#events = events;
    this.#watcher = watcher;
  }

  findInbound(protocol: number, spi: number): Sa | undefined {
    return this.#inboundIndex(protocol)?.get(spi);
  }

  reserveSpi(protocol: SaParams['protocol']): number {
    if (protocol === 'ipcomp') return this.#cpis.next();
    for (;;) {
      const spi = this.#random.nextWord();
      const isTaken = this.#reserved.has(spi) || this.#esp.has(spi) || this.#ah.has(spi);
      if (spi >>> 0 < FIRST_SPI || isTaken) continue;
      this.#reserved.add(spi);
      return spi >>> 0;
    }
  }

  releaseSpi(spi: number): void {
    this.#reserved.delete(spi | 0);
  }

  install(params: ChildParams, pipelines: Pipelines, nowMs: number): Child {
    const child = new Child(params, this.#spd.entryOf(params.policy), pipelines, nowMs);
    const taken = child.inbound.find((sa) => this.findInbound(sa.protocol, sa.spi) !== undefined);
    if (taken !== undefined) {
      child.retire();
      throw new RangeError(`the inbound SPI 0x${(taken.spi >>> 0).toString(16)} is in use`);
    }
    for (const sa of child.inbound) {
      this.#inboundIndex(sa.protocol)?.set(sa.spi, sa);
      this.#reserved.delete(sa.spi);
      if (sa.protocol === Protocol.Ipcomp) this.#cpis.installed.add(sa.spi);
    }
    this.#children.add(child);
    child.entry.children.add(child);
    this.#indexWireHeader(child);
    this.nesting.add(child);
    this.#watcher?.installed(child);
    return child;
  }

  activate(child: Child): void {
    if (!this.#children.has(child)) return;
    const { entry } = child;
    entry.senders = [child, ...entry.senders.filter((other) => other !== child)];
    this.nesting.refresh(child);
  }

  deactivate(child: Child): void {
    child.entry.senders = child.entry.senders.filter((other) => other !== child);
  }

  remove(child: Child): void {
    if (!this.#children.delete(child)) return;
    const { entry } = child;
    for (const sa of child.inbound) {
      this.#inboundIndex(sa.protocol)?.delete(sa.spi);
      if (sa.protocol === Protocol.Ipcomp) this.#cpis.installed.delete(sa.spi);
    }
    entry.children.delete(child);
    this.deactivate(child);
    this.#unindexWireHeader(child);
    this.nesting.remove(child);
    this.#watcher?.removed(child);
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

  reportPathMtu(remote: string, protocol: number, spi: number, mtu: number, nowMs: number): void {
    for (const child of this.#byWireHeader.get(wireHeaderKey(remote, protocol, spi)) ?? []) {
      if (child.lowerPathMtu(mtu, nowMs)) this.nesting.refresh(child);
    }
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

// The CPIs that we offer. We need no CPI to be unique, but a peer may: Linux finds an IPComp SA by
// its destination and CPI, and refuses a second one (RFC 3173 §4.1).

/** The range for negotiation (RFC 3173 §3.3). */
const FIRST_CPI = 256;
const CPI_COUNT = 61440 - FIRST_CPI;

class Cpis {
  readonly installed = new Set<number>();
  readonly #random: Random;
  #index: number | undefined;

  constructor(random: Random) {
    this.#random = random;
  }

  /**
   * In turn, so that none repeats while it is being negotiated. The first is random, since a peer
   * may still hold those from before our restart.
   */
  next(): number {
    this.#index ??= this.#random.nextWord() >>> 0;
    do {
      this.#index = (this.#index + 1) % CPI_COUNT;
    } while (this.installed.has(FIRST_CPI + this.#index) && this.installed.size < CPI_COUNT);
    return FIRST_CPI + this.#index;
  }
}
