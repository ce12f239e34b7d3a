// How IKE's datagrams leave: by a socket, or as packets of the tunnel that carries them.
import { randomInt } from 'node:crypto';
import { OuterHeader } from '../../ipsec/datapath/outer-header.js';
import type { Datagram } from '../../ipsec/ike/api.js';
import { writePayloadChecksum } from '../../ipsec/ip/checksum.js';
import { finishHeader } from '../../ipsec/ip/header.js';
import type { Packet, PacketPool } from '../../ipsec/packet.js';
import type { PacketPath } from '../dataplane/packet-path.js';
import { CaptureDirection } from '../tools/pcap/capture-blocks.js';

export function sendIke(path: PacketPath, datagram: Datagram, via?: string): void {
  if (via === undefined) {
    for (const tap of path.taps.all) tap.ike(datagram, CaptureDirection.Out);
    return void path.dataplane.sendDatagram(datagram.bytes, datagram.local, datagram.remote);
  }
  const packet = asPacket(path.pool, datagram);
  if (packet === undefined) return void path.drops.no_buffer++;
  packet.via = via;
  path.engine.output(packet);
}

/** The IP packet that takes a datagram from `local` to `remote`. */
export function asPacket(pool: PacketPool, { bytes, local, remote }: Datagram): Packet | undefined {
  const packet = pool.copyOf(bytes);
  if (packet === undefined) return undefined;
  const udp = { localPort: local.port, remotePort: remote.port };
  const header = new OuterHeader(
    { local: local.address, remote: remote.address, udp },
    randomInt(0xffff),
  );
  packet.payloadStart = packet.start;
  packet.headerBytes = packet.trafficClass = 0;
  packet.mayFragment = true;
  header.prependUdp(packet);
  header.prependIp(packet);
  finishHeader(packet);
  writePayloadChecksum(packet);
  return packet;
}
