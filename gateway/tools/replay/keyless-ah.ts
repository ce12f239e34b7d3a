// Neither Wireshark nor tcpdump holds keys for AH, and AH hides nothing: the ESP under it can be read.
import { statedAhBytes } from '../../../ipsec/datapath/ah.js';
import { AH_FIXED_BYTES, ESP_HEADER_BYTES } from '../../../ipsec/datapath/mtu.js';
import { finishHeader, movePayloadStart } from '../../../ipsec/ip/header.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../ipsec/packet.js';
import type { KeyIndex } from './key-index.js';

/** Takes AH off unchecked if ESP with a key follows it, and says whether it did. */
export function skipKeylessAh(packet: Packet, index: KeyIndex): boolean {
  const { bytes, view, payloadStart, protocol, end } = packet;
  if (protocol !== Protocol.Ah || bytes[payloadStart] !== Protocol.Esp) return false;
  const esp = payloadStart + statedAhBytes(packet);
  if (esp < payloadStart + AH_FIXED_BYTES || esp + ESP_HEADER_BYTES > end) return false;
  packet.spi = view.getInt32(esp);
  if (index.candidates(packet, 'esp').length === 0) return false;
  packet.protocol = Protocol.Esp;
  movePayloadStart(packet, esp);
  finishHeader(packet);
  return true;
}
