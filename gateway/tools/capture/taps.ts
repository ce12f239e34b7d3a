// Where the packet path shows its outer packets to captures. It asks `isOn` first, and nothing more.
import type { Datagram } from '../../../ipsec/ike/api.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { CaptureDirection } from '../pcap/capture-blocks.js';

/** It may read a packet during the call only. */
export interface Tap {
  sent(packet: Packet): void;
  /** Before the engine has touched it. */
  received(packet: Packet): void;
  /** One that was received, and that no SA has turned out to know. */
  stray(packet: Packet): void;
  ike(datagram: Datagram, direction: CaptureDirection): void;
}

export class Taps {
  isOn = false;
  all: readonly Tap[] = [];

  add(tap: Tap): void {
    this.all = [...this.all, tap];
    this.isOn = true;
  }

  remove(tap: Tap): void {
    this.all = this.all.filter((other) => other !== tap);
    this.isOn = this.all.length > 0;
  }
}
