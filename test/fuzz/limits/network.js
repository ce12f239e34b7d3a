// Packets and IKE messages of any size. See measure.js for the form of an entry.
import { deflateRawSync } from 'node:zlib';
import { decrypt, encrypt, MessageCipher, Reassembly } from '#ipsec/ike/message/encrypted.js';
import { parseHeader } from '#ipsec/ike/message/header.js';
import { Message } from '#ipsec/ike/message/message.js';
import { notify, Payloads } from '#ipsec/ike/message/payloads.js';
import { offerPayload, readProposals } from '#ipsec/ike/message/sa-payload.js';
import { DEFAULT_IKE_PROPOSALS } from '#ipsec/ike/negotiation/proposals.js';
import {
  containsTraffic,
  formatTraffic,
  narrow,
  sharesTraffic,
} from '#ipsec/ike/negotiation/traffic-selectors.js';
import { findCipher } from '#ipsec/algorithms.js';
import { startEnd } from '../../ipsec/ike/support/pair.js';
import { World } from '../../ipsec/ike/support/world.js';
import { claimOf, judge, load } from '../../ipsec/pki/support.js';
import { fragments, IPCOMP, range, u16, UDP, withPayload } from '../../ipsec/support/packets.js';
import { net, Rig } from '../../ipsec/support/rig.js';
import { seal } from '../../ipsec/support/twin.js';
import { peer, root, us } from '../support/pki.js';

const HEADER = { spis: { initiator: '01'.repeat(8), responder: '02'.repeat(8) }, messageId: 1 };
const risen = (counters) =>
  Object.entries(counters)
    .flatMap(([name, count]) => (count > 0 ? `${name} ${count}` : []))
    .join() || undefined;

/** `packetsOf` gets the peer's end of a tunnel. */
function received(sas, packetsOf) {
  const rig = new Rig({ teardown() {} });
  const packets = packetsOf(rig.connect({ sas, replayWindow: 0 }));
  return () => risen(rig.receive(...packets).drops);
}

function parsed(payloads, read = () => {}) {
  const { firstType, bytes } = Message.compose(HEADER, payloads).content;
  return () => void read(new Payloads(firstType, bytes));
}

function fragmented(count, bytesEach) {
  const suite = { cipher: findCipher('aes128gcm16') };
  const cipher = new MessageCipher(suite, { encryption: Buffer.alloc(20) });
  const content = {
    ...Message.compose(HEADER, []).content,
    bytes: Buffer.alloc(count * bytesEach),
  };
  const datagrams = encrypt(content, cipher, 36 + cipher.overhead + bytesEach);
  return () => {
    const reassembly = new Reassembly();
    const pieces = datagrams.map((bytes) => decrypt(parseHeader(bytes), bytes, cipher));
    if (pieces.includes('malformed')) return 'malformed';
    return pieces.map((piece) => reassembly.add(piece)).at(-1) ? undefined : 'never whole';
  };
}

/** IKE_SA_INIT requests, from `addresses` senders that each return their cookie. */
function knocking(count, addresses, padding = 0) {
  const world = new World();
  let request, cookie;
  world.fate = (datagram) => ((request ??= datagram), []);
  startEnd(world, 'g');
  world.run(200);
  world.fate = ({ bytes }) => ((cookie = Buffer.from(bytes.subarray(28))), []);
  world.sites.clear();
  const withCookie = (bytes) => {
    const again = Buffer.concat([bytes.subarray(0, 28), cookie, bytes.subarray(28)]);
    [again[16], again[28]] = [41, bytes[16]];
    return again;
  };
  return () => {
    const { ike } = startEnd(world, 'p', { isOpen: true });
    for (const index of range(count)) {
      const remote = { address: `203.0.113.${index % addresses}`, port: 500 };
      const send = (bytes) => {
        bytes.writeUInt32BE(index + 1);
        bytes.writeUInt32BE(bytes.length, 24);
        ike.receive({ bytes, local: request.remote, remote });
      };
      cookie = undefined;
      send(Buffer.concat([request.bytes, Buffer.alloc(padding)]));
      if (cookie) send(withCookie(Buffer.from(request.bytes)));
      world.run(1);
    }
    return risen({ ...ike.counters, cookie_sent: 0 });
  };
}

function claimed(certificates) {
  const [credentials, claim] = [load(peer, [root]), claimOf(us)];
  return () => judge(credentials, { ...claim, certificates }).reason;
}

/** What a request for a Child SA asks of its selectors, against ours and an earlier child's. */
function negotiated(count, selectorAt) {
  const [offered, earlier] = [0, 1].map((odd) => {
    const side = range(count).map((index) => selectorAt(2 * index + odd));
    return { local: side, remote: side };
  });
  const allowed = { local: [net('::/0')], remote: [net('::/0')] };
  return () => {
    const traffic = narrow(narrow(offered, allowed), offered);
    const isKept = containsTraffic(traffic, offered) && !sharesTraffic(traffic, earlier);
    return isKept ? undefined : 'narrowed';
  };
}

export default {
  'datagrams in reassembly': {
    make: (count) =>
      received('aes128gcm16', (link) => {
        const sealed = link.seal(link.incoming());
        return range(count).map((id) => fragments(sealed, 64, id)[0]);
      }),
    beyond: [10_000, /^reassembly_abandoned 9744$/],
  },
  'fragments of a datagram': {
    make: (count) =>
      received('aes128gcm16', (link) =>
        fragments(link.seal(link.incoming({ size: 200 * count - 34 })), 200),
      ),
    within: 250,
    beyond: [257, /^bad_fragment 257$/],
  },
  'inflated bytes': {
    make: (bytes) =>
      received('ipcomp aes128gcm16', (link) => {
        const [ipcomp, esp] = link.params.inbound;
        const payload = [Buffer.of(4, 0), u16(ipcomp.spi), deflateRawSync(Buffer.alloc(bytes))];
        return [
          seal([esp], withPayload(link.tunnel(link.incoming()), IPCOMP, Buffer.concat(payload)), 1),
        ];
      }),
    beyond: [50_000_000, /^bad_compression 1$/],
  },
  'bytes of IKE_SA_INIT': {
    make: (bytes) => knocking(1, 1, bytes),
    beyond: [10_000, /^malformed 1$/],
  },
  'IKE fragments': {
    make: (count) => fragmented(count, 200),
    within: 250,
    beyond: [257, /^malformed$/],
  },
  'bytes of IKE fragments': {
    make: (bytes) => fragmented(64, bytes / 64),
    beyond: [65_536, /never whole/],
  },
  'IKE payloads': {
    make: (count) => parsed(range(count).map(() => notify(20_000))),
    within: 1100,
    beyond: [1101, /too many payloads/],
  },
  'IKE proposals': {
    make(count) {
      const [{ protocol, transforms }] = DEFAULT_IKE_PROPOSALS;
      const offers = range(count).map(() => ({ protocol, transforms: transforms.slice(0, 8) }));
      return parsed([offerPayload(offers, Buffer.alloc(0))], readProposals);
    },
    within: 250,
    beyond: [256, /too many proposals/],
  },
  'selectors of many hosts': {
    make: (count) => negotiated(count, (index) => net(`fd00::${index}`)),
    within: 250,
  },
  'selectors of many ports': {
    make: (count) => negotiated(count, (index) => net('fd00::1', UDP, index + 1)),
    within: 250,
  },
  'ragged selectors, put into words': {
    make(count) {
      const side = range(count).map(() => ({ ...net('::/0'), first: 1n, last: 2n ** 128n - 2n }));
      return () => void formatTraffic({ local: side, remote: side });
    },
    within: 250,
    mostMs: 200,
  },
  'half-open SAs': {
    make: (count) => knocking(count, 200),
    within: 1000,
    beyond: [1124, /^overloaded 100$/],
  },
  'half-open SAs of one address': {
    make: (count) => knocking(count, 1),
    beyond: [356, /^overloaded 100$/],
  },
  'certificates before the one that is needed': {
    make: (count) => claimed([...range(count).map(() => us.der), us.chain[1].der]),
    beyond: [8, /whose key is not in ca/],
  },
  'bytes of a certificate': {
    make: (bytes) => claimed([Buffer.alloc(bytes)]),
    beyond: [16_385, /over 16384 bytes/],
  },
};
