// IP packets as captures hold them: perhaps cut short, or without a length.
import type { DropReason } from '../../../ipsec/drops.js';
import { IPV4_HEADER_BYTES, IPV6_HEADER_BYTES, parseIp } from '../../../ipsec/ip/header.js';
import type { Packet } from '../../../ipsec/packet.js';

/** After `partial` the packet lacks its end, and is parsed with a header that was made to fit. */
export function parseCaptured(packet: Packet, isCut: boolean): 'pass' | 'partial' | DropReason {
  // Segmentation offload leaves the length to the network card.
  if (isIpv4WithoutLength(packet) && !isCut) fitLength(packet);
  const verdict = parseIp(packet);
  const isPartial = verdict === 'truncated' && fitLength(packet) && parseIp(packet) === 'pass';
  return isPartial ? 'partial' : verdict;
}

function isIpv4WithoutLength({ bytes, view, start }: Packet): boolean {
  return bytes[start] >> 4 === 4 && view.getUint16(start + 2) === 0;
}

/** Makes the IP header claim just the bytes that are there, if it is there itself. */
function fitLength({ bytes, view, start, length }: Packet): boolean {
  const isIpv4 = bytes[start] >> 4 === 4;
  if (length < (isIpv4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES)) return false;
  if (isIpv4) view.setUint16(start + 2, length > 0xffff ? 0 : length);
  else view.setUint16(start + 4, length - IPV6_HEADER_BYTES);
  return true;
}
