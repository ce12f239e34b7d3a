// Tells IPsec from the other traffic in a capture, and sorts it into streams.
import type { SaEntry } from '../../../config/sa-files/entry.js';
import { hasIpsecHeader, spiOf } from '../../../ipsec/datapath/locate.js';
import { UDP_HEADER_BYTES } from '../../../ipsec/ip/header.js';
import { IKE_PORT, KEEPALIVE_BYTE, Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import { Failure } from '../../failure.js';
import { verifies } from './key-index.js';
import type { ReplayVerdict, SaName } from './report.js';
import { Stream, streamHash } from './stream.js';
import type { StreamTools } from './stream.js';

const MAX_KNOWN_STREAMS = 65_536;
/** The packets of any more are counted, but not listed by SPI. */
const MAX_UNKNOWN_STREAMS = 1024;

/** IPComp has no keys, so it needs no entry in a file. */
const IMPLIED_IPCOMP: readonly SaEntry[] = [
  { place: { file: '' }, params: { protocol: 'ipcomp', spi: 0 } },
];

export class StreamTable {
  readonly known: Stream[] = [];
  readonly unknown: Stream[] = [];
  readonly #byHash = new Map<number, Stream>();
  readonly #tools: StreamTools;

  constructor(tools: StreamTools) {
    this.#tools = tools;
  }

  /** `isInBundle` says that the header at hand lay directly under that of another SA. */
  identify(packet: Packet, isInBundle: boolean): Stream | ReplayVerdict {
    if (packet.protocol === Protocol.Udp) return this.#identifyUdp(packet);
    const protocol = protocolNameOf(packet);
    if (protocol === undefined) return 'not_ipsec';
    if (!hasIpsecHeader(packet)) return 'truncated';
    packet.spi = spiOf(packet);
    const stream = this.#find(packet, protocol);
    if (stream) return stream;
    const entries = this.#tools.index.candidates(packet, protocol);
    if (protocol !== 'ipcomp' || entries.length > 0) return this.#add(packet, protocol, entries);
    return isInBundle ? this.#add(packet, protocol, IMPLIED_IPCOMP) : 'not_ipsec';
  }

  /** ESP shares its port with IKE and keepalives (RFC 3948 §2). On other ports, only a key tells. */
  #identifyUdp(packet: Packet): Stream | ReplayVerdict {
    const { view, payloadStart, end } = packet;
    const data = payloadStart + UDP_HEADER_BYTES;
    if (data >= end) return 'not_ipsec';
    const { index } = this.#tools;
    const from = view.getUint16(payloadStart);
    const to = view.getUint16(payloadStart + 2);
    if (data + 1 === end && view.getUint8(data) === KEEPALIVE_BYTE) return 'keepalive';
    if (!hasIpsecHeader(packet)) return 'not_ipsec';
    const isEspPort = index.isEspPort(from) || index.isEspPort(to);
    packet.spi = spiOf(packet);
    const isIkePort = from === IKE_PORT || to === IKE_PORT;
    if (packet.spi === 0) return isEspPort || isIkePort ? 'ike' : 'not_ipsec';

    const stream = this.#find(packet, 'esp');
    if (stream) return stream;
    const entries = index.candidates(packet, 'esp');
    if (isEspPort || this.#isClaimed(packet, entries)) return this.#add(packet, 'esp', entries);
    return isIkePort ? 'ike' : 'not_ipsec';
  }

  /** A wildcard matches any datagram, so such a key has to verify it. */
  #isClaimed(packet: Packet, entries: readonly SaEntry[]): boolean {
    if (entries.length === 0) return false;
    if (entries.some((entry) => entry.spiPattern === undefined)) return true;
    const verifying = entries.filter(verifies);
    return !!this.#tools.search.find(packet, sequenceOf(packet) ?? 0, verifying, { isWide: false });
  }

  #find(packet: Packet, protocol: SaName['protocol']): Stream | undefined {
    let stream = this.#byHash.get(streamHash(packet));
    while (stream !== undefined && !stream.holds(packet, protocol)) stream = stream.next;
    return stream;
  }

  #add(
    packet: Packet,
    protocol: SaName['protocol'],
    entries: readonly SaEntry[],
  ): Stream | 'unknown_spi' {
    if (entries.length === 0 && this.unknown.length === MAX_UNKNOWN_STREAMS) return 'unknown_spi';
    if (entries.length > 0 && this.known.length === MAX_KNOWN_STREAMS) {
      throw new Failure(
        `the capture has more than ${MAX_KNOWN_STREAMS} SAs; split it with editcap`,
      );
    }
    const stream = new Stream(packet, protocol, entries);
    const hash = streamHash(packet);
    stream.next = this.#byHash.get(hash);
    this.#byHash.set(hash, stream);
    (stream.isKnown ? this.known : this.unknown).push(stream);
    return stream;
  }
}

function protocolNameOf({ protocol }: Packet): SaName['protocol'] | undefined {
  if (protocol === Protocol.Esp) return 'esp';
  if (protocol === Protocol.Ah) return 'ah';
  return protocol === Protocol.Ipcomp ? 'ipcomp' : undefined;
}

/** Of a packet that `hasIpsecHeader`. IPComp has none. */
export function sequenceOf({ view, payloadStart, protocol }: Packet): number | null {
  if (protocol === Protocol.Ipcomp) return null;
  if (protocol === Protocol.Udp) return view.getUint32(payloadStart + UDP_HEADER_BYTES + 4);
  return view.getUint32(payloadStart + (protocol === Protocol.Ah ? 8 : 4));
}
