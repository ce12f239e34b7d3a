import { addressToBytes, type Family } from '../../ipsec/ip/address.js';
import { UDP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { IKE_PORT, Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import type { DataplaneContext } from './context.js';
import type { Endpoint } from './options.js';
import { addressesOf, payloadStartOf } from './outer-header.js';
import { Socket } from './socket.js';

/** RFC 3948 §2.2 and §2.3. */
const NON_ESP_MARKER_BYTES = 4;
const KEEPALIVE = 0xff;
/** It is zero in a first request, which anyone can send (RFC 7296 §3.1). */
const RESPONDER_SPI = NON_ESP_MARKER_BYTES + 8;
/** After this many full reads in a row, the socket's queue is taken to be growing. */
const BEHIND_FROM_READS = 8;
const FIRST_REQUESTS_WHEN_BEHIND = 8;

export class UdpSocket extends Socket {
  #fullReads = 0;
  #firstRequests = 0;

  constructor(context: DataplaneContext, family: Family, port: number) {
    const { io, mark, offloads } = context;
    const fd = io.openUdp(family, port, mark);
    offloads.udpMerging.request(() => io.enableUdpGro(fd));
    offloads.udpSegmenting.request(() => io.hasUdpSegmentation(fd));
    const joining = offloads.udpSegmenting;
    super(context, { fd, protocol: Protocol.Udp, port, write: io.sendUdp, joining });
  }

  override accept(packet: Packet): void {
    const payload = payloadStartOf(packet) + UDP_HEADER_BYTES;
    const length = packet.end - payload;
    const isMarked = length >= NON_ESP_MARKER_BYTES && packet.view.getInt32(payload) === 0;
    if (length === 1 && packet.bytes[payload] === KEEPALIVE) this.context.pool.release(packet);
    else if (this.options.port === IKE_PORT) this.#acceptDatagram(packet, payload);
    else if (!isMarked) super.accept(packet);
    else if (!this.#sheds(packet, payload)) this.#acceptDatagram(packet, payload);
  }

  sendDatagram(bytes: Uint8Array, localAddress: string, remote: Endpoint): boolean {
    const [from, to] = [localAddress, remote.address].map(addressToBytes);
    return this.context.io.sendDatagram(this.options.fd, bytes, from, to, remote.port);
  }

  protected override beginBatch(isFull: boolean): void {
    this.#fullReads = isFull ? Math.min(this.#fullReads + 1, BEHIND_FROM_READS) : 0;
    this.#firstRequests = 0;
  }

  /**
   * A first request costs many times what ESP does. If the queue overflowed with them, the kernel
   * would drop both alike.
   */
  #sheds(packet: Packet, payload: number): boolean {
    const spi = payload + RESPONDER_SPI;
    if (this.#fullReads < BEHIND_FROM_READS || spi + 8 > packet.end) return false;
    if ((packet.view.getInt32(spi) | packet.view.getInt32(spi + 4)) !== 0) return false;
    if (++this.#firstRequests <= FIRST_REQUESTS_WHEN_BEHIND) return false;
    this.context.drops.receive_queue_full++;
    this.context.pool.release(packet);
    return true;
  }

  #acceptDatagram(packet: Packet, payload: number): void {
    const { onDatagram, pool, drops } = this.context;
    if (onDatagram === undefined) {
      drops.unknown_spi++;
    } else {
      const { source, destination } = addressesOf(packet);
      onDatagram(
        packet.bytes.slice(payload, packet.end),
        { address: destination, port: this.options.port },
        { address: source, port: packet.view.getUint16(payload - UDP_HEADER_BYTES) },
      );
    }
    pool.release(packet);
  }
}
