// A host's TCP/IP, with no I/O of its own: packets and time come in, and packets go out.
import type { Verdict } from '../../ipsec/drops.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet, PacketPool } from '../../ipsec/packet.js';
import { Icmp } from './icmp.js';
import { Ip } from './ip.js';
import type { IpOptions } from './ip.js';
import { Tcp } from './tcp/tcp.js';
import { Udp } from './udp.js';

export interface StackOptions extends IpOptions {
  /** Asks for a call of `run` at this time, in place of any earlier request. */
  readonly wake: (atMs: number) => void;
}

export class Stack {
  readonly pool: PacketPool;
  readonly ip: Ip;
  readonly tcp: Tcp;
  readonly udp: Udp;
  readonly #icmp: Icmp;

  constructor(private readonly options: StackOptions) {
    const { pool, drops, fillRandom, now, wake } = options;
    const ip = (this.ip = new Ip(options));
    this.pool = pool;
    this.tcp = new Tcp({ ip, fillRandom, now, wake });
    this.udp = new Udp(ip, drops);
    this.#icmp = new Icmp(ip, now, (path, protocol, quoted, error) => {
      if (protocol === Protocol.Tcp) return this.tcp.icmp(path, quoted, error);
      if (typeof error === 'number') ip.lowerMtu(path, error);
      if (protocol === Protocol.Udp) this.udp.icmp(path, quoted, error);
    });
  }

  /** Takes the packet over. Call `run` after a batch of them. */
  input(packet: Packet): void {
    const received = this.ip.receive(packet);
    if (received === 'stored') return;
    const verdict = received === 'pass' ? this.#deliver(packet) : received;
    if (verdict !== 'pass') this.options.drops[verdict]++;
    this.pool.release(packet);
  }

  run(): void {
    this.tcp.run();
  }

  #deliver(packet: Packet): Verdict {
    if (packet.protocol === Protocol.Tcp) {
      this.tcp.input(packet);
      return 'pass';
    }
    if (packet.protocol !== Protocol.Udp) return this.#icmp.input(packet);
    const verdict = this.udp.input(packet);
    if (verdict === 'no_listener') this.#icmp.refuse(packet);
    return verdict;
  }
}
