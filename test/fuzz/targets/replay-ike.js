// The listing of IKE: each part of the input is a choice of header, and the payloads of a message.
import { Report } from '#config/diagnostic.js';
import { readIkeTable } from '#config/sa-files/ike-keys.js';
import { IkeListing } from '#gateway/tools/replay/ike/listing.js';
import { parseIp } from '#ipsec/ip/header.js';
import { PacketPool } from '#ipsec/packet.js';
import {
  chain,
  clear,
  identity,
  notify,
  OFFER,
  sealed,
  TABLE,
} from '../../gateway/tools/replay/support/ike.js';
import { hex } from '../../ipsec/support/packets.js';
import { joinParts, partsOf, prefixed } from '../support/input.js';

const [RESPONSE, SEALED, FRAGMENT, SECOND] = [1, 2, 4, 8];
const MAX_CONTENT_BYTES = 60_000;
const keys = readIkeTable(TABLE, 'table', new Report());
const pool = new PacketPool({ packets: 1, largePackets: 1, shared: false });

export function seeds() {
  const selectors = hex('01000000 07000010 0000ffff 0a000000 0a0000ff');
  const others = [
    [34, hex('001f0000')],
    [39, hex('02000000')],
    [42, hex('03040001 00001001')],
    [47, hex('01000000')],
    [48, hex('03010004')],
  ];
  const request = chain([identity('a'), OFFER, [44, selectors], [45, selectors], ...others]);
  return [14, 17, 24, 38].flatMap((error, index) =>
    [0, SEALED, SEALED | FRAGMENT].map((flags) =>
      joinParts(
        prefixed([flags, index], request),
        prefixed([(flags & SEALED) | RESPONSE, index], chain([notify(error, '0013')])),
      ),
    ),
  );
}

export function fuzz(input) {
  const listing = new IkeListing(keys);
  for (const part of partsOf(input).filter(({ length }) => length > 2)) {
    const [flags, kind] = part;
    const fragment = flags & FRAGMENT ? [flags & SECOND ? 2 : 1, 2] : undefined;
    const fields = {
      exchange: 34 + (kind & 3),
      id: kind >> 6,
      response: flags & RESPONSE,
      fragment,
    };
    const content = part.subarray(2, MAX_CONTENT_BYTES);
    const packet = pool.copyOf((flags & SEALED ? sealed : clear)(fields, content));
    parseIp(packet);
    listing.add(packet, 1);
    pool.release(packet);
  }
  listing.findings();
}
