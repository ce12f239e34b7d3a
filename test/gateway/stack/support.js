// A stack with no clock and no link: packets go in as bytes, and what it sends is kept as bytes.
import { randomFillSync } from 'node:crypto';
import { Stack } from '#gateway/stack/stack.js';
import { newDropCounters } from '#ipsec/drops.js';
import { addressToBytes } from '#ipsec/ip/address.js';
import { writePayloadChecksum } from '#ipsec/ip/checksum.js';
import { finishHeader, parseIp } from '#ipsec/ip/header.js';
import { PacketPool } from '#ipsec/packet.js';

const ENDS = { 4: ['10.1.0.5', '10.2.0.2'], 6: ['fd00:1::5', 'fd00:2::2'] };

export class TestStack {
  sent = [];
  drops = newDropCounters();
  nowMs = 0;
  #pool = new PacketPool({ packets: 4, largePackets: 2, shared: false });

  constructor(family, { isPeer = false, mtu = 1400 } = {}) {
    const [local, remote] = (isPeer ? ENDS[family].toReversed() : ENDS[family]).map(addressToBytes);
    this.path = { local, remote };
    this.stack = new Stack({
      ...{ pool: this.#pool, drops: this.drops, fillRandom: randomFillSync },
      ...{
        now: () => this.nowMs,
        wake() {},
        hasRoomFor: () => true,
        egressOf: () => ({ id: 0, mtu }),
      },
      transmit: (packet) => {
        this.sent.push(Buffer.from(packet.bytes.subarray(packet.start, packet.end)));
        this.#pool.release(packet);
      },
    });
  }

  get isPoolFull() {
    return this.#pool.available === 6;
  }

  /** With `repair`, its checksums are computed first. */
  input(bytes, { repair = false } = {}) {
    const packet = this.#pool.copyOf(bytes);
    if (packet === undefined) return;
    if (repair && parseIp(packet) === 'pass') {
      finishHeader(packet);
      if (!packet.isFragment) writePayloadChecksum(packet);
    }
    this.stack.input(packet);
    this.stack.run();
  }

  /** An ICMP message to the other end, which is returned in place of being sent. */
  icmp(message) {
    const packet = this.stack.ip.prepare(
      this.path,
      this.path.local.length === 4 ? 1 : 58,
      message.length,
    );
    packet.bytes.set(message, packet.payloadStart);
    this.stack.ip.send(packet);
    return this.sent.pop();
  }

  echoRequest(bytes) {
    return this.icmp([this.path.local.length === 4 ? 8 : 128, ...Buffer.alloc(bytes)]);
  }
}
