// The path of an IKE SA: addresses, ports, and any NAT between (RFC 7296 §2.23, RFC 3948).
import { createHash } from 'node:crypto';
import { addressToBytes, familyOf } from '../../ip/address.js';
import { IP_HEADER_BYTES, UDP_HEADER_BYTES } from '../../ip/header.js';
import { IKE_PORT, KEEPALIVE_BYTE, NAT_T_PORT, NON_ESP_MARKER_BYTES } from '../../ip/protocols.js';
import type { Path } from '../../keying.js';
import type { Datagram, Endpoint } from '../api.js';
import { concat, uint16, uint8s } from '../message/bytes.js';
import { spiBytes } from '../message/header.js';
import type { Spis } from '../message/header.js';
import { Notify } from '../message/numbers.js';
import { notify } from '../message/payloads.js';
import type { Payload, Payloads } from '../message/payloads.js';
import type { Ends } from '../settings.js';
import type { IkeContext } from './context.js';

export const NON_ESP_MARKER = new Uint8Array(NON_ESP_MARKER_BYTES);
export const KEEPALIVE = uint8s(KEEPALIVE_BYTE);
/** The least MTU of IPv6, and of nearly every IPv4 path. */
const FRAGMENT_THRESHOLD_BYTES = 1280;
const SMALLEST_THRESHOLD_BYTES = 576;

export type Endpoints = Pick<Datagram, 'local' | 'remote'>;

/** Answers go back the way their request came (RFC 7296 §2.11). */
export function sendMessage(
  context: IkeContext,
  message: Uint8Array,
  endpoints: Endpoints,
  via?: string,
): void {
  context.options.send(datagramOf(message, endpoints), via);
}

function datagramOf(message: Uint8Array, { local, remote }: Endpoints): Datagram {
  const bytes = local.port === IKE_PORT ? message : concat(NON_ESP_MARKER, message);
  return { bytes, local, remote };
}

export class IkePath implements Endpoints {
  local: Endpoint;
  remote: Endpoint;
  via?: string;
  /** Its name, once that is known. */
  tunnel?: string;
  pathMtu = FRAGMENT_THRESHOLD_BYTES;
  /** How long a request may go unanswered. */
  timeoutMs = 0;
  mayFragment = false;
  isLocalBehindNat = false;
  isRemoteBehindNat = false;
  /** We pretend to be behind a NAT, which is the one way to make a peer use UDP. */
  forcesUdp = false;
  lastSentMs = 0;
  /** Both ends have MOBIKE (RFC 4555). */
  isMobile = false;
  /** Where a mobile peer seems to be now. It gets our requests, but no ESP until it has answered. */
  candidate?: IkePath;
  /** We have moved, or our NAT has, and the responder has yet to hear of it. */
  needsUpdate = false;
  /** The responder's latest hash of our address and port. */
  seenAs?: Uint8Array;

  constructor(
    private readonly context: IkeContext,
    { local, remote }: Endpoints,
  ) {
    this.local = local;
    this.remote = remote;
  }

  get ends(): Ends {
    return { local: this.local.address, remote: this.remote.address };
  }

  /** Where our requests go. */
  get destinations(): Endpoints[] {
    return this.candidate ? [this, this.candidate] : [this];
  }

  get hasNat(): boolean {
    return this.isLocalBehindNat || this.isRemoteBehindNat;
  }

  /** ESP never travels on port 500, so a peer that stays there gets it raw. */
  get usesUdp(): boolean {
    return (this.hasNat || this.forcesUdp) && this.local.port !== IKE_PORT;
  }

  get childPath(): Path {
    const udp = { localPort: this.local.port, remotePort: this.remote.port };
    return this.usesUdp ? { udp, ...this.ends } : this.ends;
  }

  /** The largest IKE message that is sent whole. */
  get maxMessageBytes(): number {
    if (!this.mayFragment) return Infinity;
    const mtu = Math.max(
      Math.min(this.pathMtu, FRAGMENT_THRESHOLD_BYTES),
      SMALLEST_THRESHOLD_BYTES,
    );
    return mtu - this.overheadBytes;
  }

  /** What an IP packet has besides its IKE message. */
  get overheadBytes(): number {
    const marker = this.local.port === IKE_PORT ? 0 : NON_ESP_MARKER.length;
    return IP_HEADER_BYTES[familyOf(this.remote.address)] + UDP_HEADER_BYTES + marker;
  }

  send(messages: readonly Uint8Array[], origin: Endpoints = this): void {
    this.lastSentMs = this.context.nowMs;
    for (const message of messages) sendMessage(this.context, message, origin, this.via);
  }

  /** Neither this host nor a router may fragment it. */
  sendWhole(message: Uint8Array): void {
    this.lastSentMs = this.context.nowMs;
    this.context.options.send({ ...datagramOf(message, this), isProbe: true }, this.via);
  }

  sendKeepalive(): void {
    this.lastSentMs = this.context.nowMs;
    this.context.options.send(
      { bytes: KEEPALIVE, local: this.local, remote: this.remote },
      this.via,
    );
  }

  natDetectionPayloads(spis: Spis): Payload[] {
    const source = this.forcesUdp ? { ...this.local, port: 0 } : this.local;
    return [
      notify(Notify.NAT_DETECTION_SOURCE_IP, natHash(spis, source)),
      notify(Notify.NAT_DETECTION_DESTINATION_IP, natHash(spis, this.remote)),
    ];
  }

  /** Returns whether the peer can traverse a NAT at all. */
  detectNat(spis: Spis, payloads: Payloads): boolean {
    const sources = payloads.notifications(Notify.NAT_DETECTION_SOURCE_IP);
    const destinations = payloads.notifications(Notify.NAT_DETECTION_DESTINATION_IP);
    if (sources.length === 0 || destinations.length === 0) return (this.forcesUdp = false);
    const [local, remote] = [natHash(spis, this.local), natHash(spis, this.remote)];
    this.isLocalBehindNat = !destinations.some(({ data }) => local.equals(data));
    this.isRemoteBehindNat = !sources.some(({ data }) => remote.equals(data));
    return true;
  }

  moveTo({ local, remote }: Endpoints): void {
    this.local = local;
    this.remote = remote;
  }

  /** The same path between other endpoints. */
  towards(endpoints: Endpoints): IkePath {
    const path = new IkePath(this.context, this);
    path.adopt(this);
    path.moveTo(endpoints);
    return path;
  }

  adopt(other: IkePath): void {
    this.moveTo(other);
    this.isLocalBehindNat = other.isLocalBehindNat;
    this.isRemoteBehindNat = other.isRemoteBehindNat;
    this.forcesUdp = other.forcesUdp;
  }

  moveToNatPort(): void {
    this.moveTo({
      local: { ...this.local, port: NAT_T_PORT },
      remote: { ...this.remote, port: NAT_T_PORT },
    });
  }

  leadsTo({ local, remote }: Endpoints): boolean {
    return isSame(local, this.local) && isSame(remote, this.remote);
  }

  /**
   * Follows a new, authentic packet from elsewhere, and says whether it did. RFC 7296 §2.23 advises
   * against following from behind a NAT; a responder does all the same, as containers must.
   */
  follow(origin: Endpoints, isResponder: boolean): boolean {
    const { local, remote } = origin;
    const mayMove = this.usesUdp
      ? this.isRemoteBehindNat && local.port !== IKE_PORT && (isResponder || !this.isLocalBehindNat)
      : !this.hasNat && !this.forcesUdp && remote.address === this.remote.address;
    // ESP finds its SA by the SPI alone, so anyone on the way can relay it over the other IP version.
    if (!mayMove || familyOf(remote.address) !== familyOf(local.address)) return false;
    this.moveTo(origin);
    return true;
  }
}

function isSame(a: Endpoint, b: Endpoint): boolean {
  return a.address === b.address && a.port === b.port;
}

function natHash(spis: Spis, { address, port }: Endpoint): Buffer {
  return createHash('sha1')
    .update(concat(spiBytes(spis), addressToBytes(address), uint16(port)))
    .digest();
}
