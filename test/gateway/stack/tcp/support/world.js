// Endpoints on a virtual clock: two with a faulty link between them, or one facing a script.
import assert from 'node:assert';
import { addressToBytes } from '#ipsec/ip/address.js';
import { seededRandom } from '../../../../fuzz/support/mutate.js';
import { Endpoint, Talker } from './endpoint.js';

const MAX_STEPS = 2_000_000;
export const [FIN, SYN, RST, PSH, ACK] = [1, 2, 4, 8, 16];
export const PORT = 80;

export class World {
  nowMs = 0;
  #events = [];
  #endpoints = [];

  constructor(seed = 1, family = 4) {
    this.below = seededRandom(seed);
    const addresses = family === 4 ? ['10.0.0.1', '10.0.0.2'] : ['fd00::1', 'fd00::2'];
    const [local, remote] = addresses.map(addressToBytes);
    this.path = { local, remote };
  }

  bytes(length) {
    const pattern = Buffer.from(Array.from({ length: 4099 }, () => this.below(256)));
    return Buffer.alloc(length, pattern);
  }

  endpoint(transmit, mtu) {
    const endpoint = new Endpoint({
      transmit,
      mtu,
      fillRandom: (bytes) => bytes.set(this.bytes(bytes.length)),
      now: () => this.nowMs,
      wake: (atMs) => (endpoint.wakeAtMs = atMs),
    });
    endpoint.wakeAtMs = Infinity;
    this.#endpoints.push(endpoint);
    return endpoint;
  }

  at(atMs, action) {
    const after = this.#events.findLastIndex((event) => event.atMs <= atMs);
    this.#events.splice(after + 1, 0, { atMs, action });
  }

  /** Lets time pass, or less of it if `isDone` comes true. */
  run(durationMs, isDone = () => false) {
    const endMs = this.nowMs + durationMs;
    for (let step = 0; !isDone(); step++) {
      assert(step < MAX_STEPS, 'it never settles');
      const wakes = this.#endpoints.map(({ wakeAtMs }) => wakeAtMs);
      const nextMs = Math.min(this.#events[0]?.atMs ?? Infinity, ...wakes);
      this.nowMs = Math.max(this.nowMs, Math.min(nextMs, endMs));
      if (nextMs > endMs) return;
      while (this.#events[0]?.atMs <= this.nowMs) this.#events.shift().action();
      for (const { tcp, wakeAtMs } of this.#endpoints) if (wakeAtMs <= this.nowMs) tcp.run();
    }
  }

  /** `link` may change at any time. Its chances are in percent. */
  pair(link = {}) {
    const towards = (name) => {
      let freeAtMs = 0;
      return (packet) => {
        const { delayMs = 1, loss = 0, duplication = 0, reordering = 0 } = link;
        const { mbps = Infinity, queueMs = 50 } = link;
        if (link.filter?.(packet, name) === false || this.below(100) < loss) return;
        if (freeAtMs - this.nowMs > queueMs) return;
        freeAtMs = Math.max(freeAtMs, this.nowMs) + (packet.length * 8) / (mbps * 1000);
        for (let copies = this.below(100) < duplication ? 2 : 1; copies > 0; copies--) {
          const lateMs = this.below(100) < reordering ? (delayMs * this.below(200)) / 100 : 0;
          this.at(Math.ceil((freeAtMs + delayMs + lateMs) * 4) / 4, () =>
            ends[name].receive(packet),
          );
        }
      };
    };
    const ends = {
      client: this.endpoint(towards('server')),
      server: this.endpoint(towards('client')),
    };
    return ends;
  }

  connect({ tcp }, talker = new Talker(), port = PORT) {
    talker.connection = tcp.connect(this.path, port, talker);
    return talker;
  }
}

/** Plays the peer by hand, over IPv4, with a reader and writer of headers that are not the product's. */
export class Script {
  /** Close to the top, so that every test crosses the wrap. */
  static ORIGIN = 2 ** 32 - 50;
  #sent = [];

  constructor() {
    this.world = new World();
    this.endpoint = this.world.endpoint((packet) => this.#sent.push(packet));
    this.tcp = this.endpoint.tcp;
    this.ports = { ours: PORT, peers: 5000 };
  }

  /** What has left by the end of `durationMs`. `seq` and `ack` count from each end's first byte. */
  wait(durationMs = 0) {
    this.world.run(durationMs);
    return this.#sent.splice(0).map((packet) => this.#read(packet));
  }

  /** Sends one segment, and returns the answers. */
  send(segment) {
    this.endpoint.receive(this.packet(segment));
    return this.wait();
  }

  packet({ seq = 0, ack = 0, flags = ACK, window = 60_000, data = '', port, ...rest }) {
    const options = Buffer.from([...(rest.options ?? []), ...this.#options(rest)]);
    const padded = Buffer.concat([options], Math.ceil(options.length / 4) * 4);
    const header = Buffer.alloc(40);
    header.set([0x45, 0, 0, 0, 0, 0, 0, 0, 64, 6, 0, 0, 10, 0, 0, 2, 10, 0, 0, 1]);
    header.writeUInt16BE(40 + padded.length + data.length, 2);
    header.writeUInt16BE(port ?? this.ports.peers, 20);
    header.writeUInt16BE(this.ports.ours, 22);
    header.writeUInt32BE((Script.ORIGIN + seq) >>> 0, 24);
    header.writeUInt32BE((this.origin + ack) >>> 0, 28);
    header.set([(20 + padded.length) << 2, flags], 32);
    header.writeUInt16BE(window, 34);
    return Buffer.concat([header, padded, Buffer.from(data)]);
  }

  /** Has the peer open a connection. `syn` holds its options. */
  accept(talker = new Talker(undefined, { staysOpen: true }), syn = {}) {
    this.tcp.listen(undefined, PORT, (connection) => talker.take(connection));
    const [synAck] = this.send({ seq: -1, flags: SYN, mss: 1000, ...syn });
    this.wait(10);
    return { talker, synAck, sent: this.send({ window: syn.window, timestamp: syn.timestamp }) };
  }

  /** The start of a segment of ours, as an ICMP error would quote it. */
  quote(seq) {
    const quoted = Buffer.alloc(8);
    quoted.writeUInt16BE(this.ports.ours);
    quoted.writeUInt16BE(this.ports.peers, 2);
    quoted.writeUInt32BE((this.origin + seq) >>> 0, 4);
    return quoted;
  }

  #options({ mss, shift, hasSack, timestamp, sack }) {
    const word = (value) => [24, 16, 8, 0].map((bits) => (value >>> bits) & 255);
    const edges = sack?.flat().flatMap((edge) => word(this.origin + edge));
    return [
      ...(mss === undefined ? [] : [2, 4, mss >> 8, mss & 255]),
      ...(shift === undefined ? [] : [3, 3, shift]),
      ...(hasSack ? [4, 2] : []),
      ...(timestamp === undefined ? [] : [8, 10, ...word(timestamp), ...word(0)]),
      ...(edges ? [5, 2 + edges.length, ...edges] : []),
    ];
  }

  #read(packet) {
    const flags = packet[33];
    if (flags & SYN) {
      this.origin = packet.readUInt32BE(24) + 1;
      this.ports.ours = packet.readUInt16BE(20);
    }
    const dataStart = 20 + (packet[32] >> 4) * 4;
    const peers = (at) => (packet.readUInt32BE(at) - Script.ORIGIN) | 0;
    const segment = {
      flags: flags & ~PSH,
      seq: (packet.readUInt32BE(24) - this.origin) | 0,
      ack: peers(28),
      window: packet.readUInt16BE(34),
      length: packet.length - dataStart,
      port: packet.readUInt16BE(22),
    };
    for (let at = 40; at < dataStart; at += packet[at] === 1 ? 1 : packet[at + 1]) {
      if (packet[at] === 2) segment.mss = packet.readUInt16BE(at + 2);
      if (packet[at] === 3) segment.shift = packet[at + 2];
      if (packet[at] === 4) segment.hasSack = true;
      if (packet[at] === 8) segment.echo = packet.readUInt32BE(at + 6);
      if (packet[at] !== 5) continue;
      const block = (_, index) => [peers(at + 2 + 8 * index), peers(at + 6 + 8 * index)];
      segment.sack = Array.from({ length: packet[at + 1] >> 3 }, block);
    }
    return segment;
  }
}
