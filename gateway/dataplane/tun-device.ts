// The clear side: reads and writes a TUN device that `daemon/packets/tun-devices.ts` has opened.
import { IP_HEADER_BYTES } from '../../ipsec/ip/header.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';
import { Joining, MAX_BATCH_FRAMES } from './addon.js';
import type { AttachDevice, Dataplane, Device, Source } from './dataplane.js';
import { BATCH_BYTES } from './inbox.js';
import { Outbox } from './outbox.js';

export interface TunDescription {
  readonly writeFd: number;
  /** Absent if other threads read all of its queues. */
  readonly readFd?: number;
  /** A route-based tunnel's device is a link like any other to the kernel, which talks on it. */
  readonly isRouteBased: boolean;
}

export const attachDevice: AttachDevice<TunDescription> = (...args) => new TunDevice(...args);

class TunDevice implements Device, Source {
  readonly invalidFrameReason = 'bad_offload_header';
  readonly outbox: Outbox;
  readonly #unwatch: (() => void) | undefined;

  constructor(
    private readonly dataplane: Dataplane,
    private readonly interfaceId: number,
    private readonly description: TunDescription,
    private readonly onLost: () => void,
  ) {
    const { io, offloads, options } = dataplane;
    const { writeFd: fd, readFd } = description;
    let agreed: Joining = Joining.Nothing;
    offloads.tunSegmenting.request(() => (agreed = io.setTunOffloads(fd)) !== Joining.Nothing);
    this.outbox = new Outbox({
      fd,
      pool: options.pool,
      write: (_fd, arena, rows, count, mayJoin) =>
        io.writeTun(fd, arena, rows, count, mayJoin && (agreed || Joining.Tcp)),
      joining: offloads.tunMerging,
      onFailure: () => options.drops.tun_write_failed++,
    });
    this.#unwatch = readFd === undefined ? undefined : dataplane.watch(readFd, this);
  }

  read(hasError: boolean): number {
    const { io, inbox, options } = this.dataplane;
    const { readFd: fd = -1 } = this.description;
    const count = io.readTun(fd, inbox.staging, inbox.frames, MAX_BATCH_FRAMES, BATCH_BYTES);
    if (count >= 0) return count;
    if (hasError) this.onLost();
    else options.drops.bad_offload_header++;
    return 0;
  }

  accept(packet: Packet): void {
    const { engine, pool } = this.dataplane.options;
    if (this.description.isRouteBased && isMldOrRouterSolicitation(packet))
      return pool.release(packet);
    packet.interfaceId = this.interfaceId;
    engine.output(packet);
  }

  drain(): void {
    if (this.#unwatch) this.dataplane.drain(this);
  }

  detach(): void {
    this.outbox.flush();
    this.#unwatch?.();
  }
}

const LINK_LOCAL_MULTICAST = 0xff02;
const IPV6_HEADER_BYTES = IP_HEADER_BYTES[6];
/** MLD always follows a hop-by-hop header of this size, with a router alert (RFC 3810 §5). */
const ROUTER_ALERT_BYTES = 8;
const MLD_REPORT = 143;
const ROUTER_SOLICITATION = 133;

/** What the kernel says on any link with IPv6. It is for no peer, and is not worth counting. */
function isMldOrRouterSolicitation({ bytes, view, start, length }: Packet): boolean {
  if (bytes[start] >> 4 !== 6 || length <= IPV6_HEADER_BYTES + 1) return false;
  if (view.getUint16(start + 24) !== LINK_LOCAL_MULTICAST) return false;
  const payload = start + IPV6_HEADER_BYTES;
  return bytes[start + 6] === Protocol.HopByHop
    ? bytes[payload] === Protocol.Icmpv6 && bytes[payload + ROUTER_ALERT_BYTES] === MLD_REPORT
    : bytes[start + 6] === Protocol.Icmpv6 && bytes[payload] === ROUTER_SOLICITATION;
}
