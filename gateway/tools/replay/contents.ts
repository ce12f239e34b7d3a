// What a capture holds besides IPsec, for telling someone who expected to find some.
import { UDP_HEADER_BYTES } from '../../../ipsec/ip/header.js';
import { Protocol, PROTOCOL_NAMES } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import { EtherType } from '../pcap/link.js';
import { counted } from './report.js';
import type { VerdictCounts } from './report.js';

const MAX_KINDS_SHOWN = 6;
const ARP = 0x0806;
/** Each has a range of 65,536 counters: by EtherType, by IP protocol, and by port. */
const Kind = { Link: 0, Ip: 1, Tcp: 2, Udp: 3 };

export class Contents {
  readonly #frames = new Uint32Array(4 << 16);

  addLink(etherType: number): void {
    this.#frames[(Kind.Link << 16) | etherType] += 1;
  }

  /** The lower of two ports is most often the service's. */
  addPacket({ view, protocol, payloadStart, end, isLaterFragment }: Packet): void {
    const hasPorts = protocol === Protocol.Tcp || protocol === Protocol.Udp;
    if (hasPorts && !isLaterFragment && payloadStart + UDP_HEADER_BYTES <= end) {
      const port = Math.min(view.getUint16(payloadStart), view.getUint16(payloadStart + 2));
      this.#frames[((protocol === Protocol.Tcp ? Kind.Tcp : Kind.Udp) << 16) | port] += 1;
    } else {
      this.#frames[(Kind.Ip << 16) | protocol] += 1;
    }
  }

  /** The commonest first. */
  describe(verdicts: VerdictCounts): string {
    const kinds: [name: string, frames: number][] = [
      ['IKE, which --ike explains', verdicts.ike ?? 0],
      ['NAT keepalives', verdicts.keepalive ?? 0],
      ['fragments', verdicts.fragment ?? 0],
      ['damaged IP', (verdicts.malformed ?? 0) + (verdicts.truncated ?? 0)],
    ];
    this.#frames.forEach((frames, key) => {
      if (frames > 0) kinds.push([nameOf(key >> 16, key & 0xffff), frames]);
    });
    const present = kinds.filter(([, frames]) => frames > 0).sort((a, b) => b[1] - a[1]);
    const shown = present
      .slice(0, MAX_KINDS_SHOWN)
      .map(([name, frames]) => `${name} (${counted(frames, 'frame')})`);
    const more = present.length - shown.length;
    return [...shown, ...(more > 0 ? [counted(more, 'other kind')] : [])].join(', ');
  }
}

function nameOf(kind: number, value: number): string {
  if (kind === Kind.Link) {
    if (value === EtherType.None) return 'link-layer traffic';
    return value === ARP ? 'ARP' : `EtherType 0x${value.toString(16).padStart(4, '0')}`;
  }
  if (kind !== Kind.Ip) return `${kind === Kind.Tcp ? 'TCP' : 'UDP'} port ${value}`;
  const name = Object.keys(PROTOCOL_NAMES).find((each) => PROTOCOL_NAMES[each] === value);
  return name?.toUpperCase().replace('V6', 'v6') ?? `IP protocol ${value}`;
}
