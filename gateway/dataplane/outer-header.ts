// The little that the dataplane knows of outer headers: to choose a socket, or to wrap IKE.
import { randomInt } from 'node:crypto';
import { OuterHeader } from '../../ipsec/datapath/outer-header.js';
import type { Datagram } from '../../ipsec/ike/api.js';
import { bytesToAddress, type Family } from '../../ipsec/ip/address.js';
import { writePayloadChecksum } from '../../ipsec/ip/checksum.js';
import { addressLength, sourceOffset } from '../../ipsec/ip/header.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet, PacketPool } from '../../ipsec/packet.js';

const MORE_FRAGMENTS_AND_OFFSET = 0x3fff;

export function familyOfPacket({ bytes, start }: Packet): Family {
  return bytes[start] >> 4 === 4 ? 4 : 6;
}

export function protocolOf(packet: Packet): number {
  return packet.bytes[packet.start + (familyOfPacket(packet) === 4 ? 9 : 6)];
}

/** Where the header that `protocolOf` names begins. */
export function payloadStartOf(packet: Packet): number {
  const { bytes, start } = packet;
  return start + (familyOfPacket(packet) === 4 ? (bytes[start] & 15) * 4 : 40);
}

/** Whether a UDP socket could send this: no fragment, no options, no extension headers. */
export function isPlainUdp(packet: Packet): boolean {
  const { bytes, view, start } = packet;
  if (protocolOf(packet) !== Protocol.Udp) return false;
  if (familyOfPacket(packet) === 6) return true;
  return bytes[start] === 0x45 && (view.getUint16(start + 6) & MORE_FRAGMENTS_AND_OFFSET) === 0;
}

export function addressesOf(packet: Packet): { source: string; destination: string } {
  const family = familyOfPacket(packet);
  const length = addressLength(family);
  const addressAt = (at: number): string => bytesToAddress(packet.bytes.subarray(at, at + length));
  const source = packet.start + sourceOffset(family);
  return { source: addressAt(source), destination: addressAt(source + length) };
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
  if (header.prependIp(packet) !== 'pass') return void pool.release(packet);
  writePayloadChecksum(packet);
  return packet;
}
