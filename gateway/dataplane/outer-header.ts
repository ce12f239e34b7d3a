// The little that the dataplane reads from outer packets, to choose a socket or name an SA.
import { bytesToAddress, type Family } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import type { Packet } from '../../ipsec/packet.js';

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
  const [offset, length] = familyOfPacket(packet) === 4 ? [12, 4] : [8, 16];
  const addressAt = (at: number): string => bytesToAddress(packet.bytes.subarray(at, at + length));
  const source = packet.start + offset;
  return { source: addressAt(source), destination: addressAt(source + length) };
}

/** The SPI, or IPComp's CPI, if `header` has one and is long enough to show it. */
export function spiOf(protocol: number, header: Buffer): number | undefined {
  if (protocol === Protocol.Esp && header.length >= 4) return header.readUInt32BE(0);
  if (protocol === Protocol.Ah && header.length >= 8) return header.readUInt32BE(4);
  if (protocol === Protocol.Ipcomp && header.length >= 4) return header.readUInt16BE(2);
  return undefined;
}
