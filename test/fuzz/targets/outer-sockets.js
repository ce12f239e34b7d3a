// What the outer sockets read before the engine does: ICMP errors about a packet's size, and the
// start of UDP payloads. Each part of the input is an action, a child and some bytes.
import assert from 'node:assert/strict';
import { Sockets } from '#gateway/dataplane/sockets.js';
import { PATH_MTU_AGE_MS } from '#ipsec/sad/child.js';
import {
  addressBytes,
  AH,
  ESP,
  hex,
  ICMPV6,
  ip,
  parse,
  u32,
  udp,
  UDP,
} from '../../ipsec/support/packets.js';
import { GATEWAYS, NAT_T, Rig } from '../../ipsec/support/rig.js';
import { joinParts, partsOf, pick, prefixed } from '../support/input.js';

const [LINK_MTU, LEAST_MTU] = [1500, { 4: 576, 6: 1280 }];
const QUOTED_BYTES = 8;

const rig = new Rig({ teardown() {} });
const heard = { errors: [], datagrams: [], packets: [] };
/** The newest child comes first, so that it sends its own sample. */
let order = 10;
let nowMs = 0;

let attached;
const dataplane = {
  options: {
    ...rig.context,
    engine: { input: (packet) => heard.packets.push(rig.copyOut(packet)) },
  },
  io: { receive: () => 0, readSizeErrors: () => heard.errors.splice(0) },
  inbox: {},
  offloads: { udpMerging: { request() {} }, udpSegmenting: { request() {} } },
  watch: (_fd, source) => (attached = source),
};
const sockets = new Sockets(dataplane, {
  onDatagram: ({ bytes, local, remote }) =>
    heard.datagrams.push([Buffer.from(bytes), local, remote]),
  onSizeReport: ({ remote, protocol, spi, mtu }) =>
    rig.engine.reportPathMtu(remote, protocol, spi, mtu),
});

function attach(family, protocol, port = 0) {
  sockets.attach({ fd: -1, family, protocol, port });
  return attached;
}

const ahErrors = attach(6, ICMPV6);
const children = [4, 6].flatMap((family) => {
  const udpSocket = attach(family, UDP, NAT_T.localPort);
  const connect = (socket, fields) => {
    const policy = rig.addPolicy({ order: --order });
    const link = rig.connect({ family, policy, ...fields });
    const [sent] = rig.send(link.outgoing()).wire;
    const name = [addressBytes(GATEWAYS[family].remote), u32(link.params.outbound[0].spi)];
    return { link, family, sent, name, socket, udpSocket };
  };
  return [
    connect(udpSocket, { udp: NAT_T }),
    connect(attach(family, ESP), {}),
    connect(attach(family, AH), { sas: 'ah:sha256' }),
  ];
});

const inbound = (family) => ({ from: GATEWAYS[family].remote, to: GATEWAYS[family].local });

const ACTIONS = {
  /** The MTU, the address and the quote, as the error queue gives them. */
  queuedError({ socket, name: [{ length }] }, bytes) {
    if (bytes.length < 4 + length) return;
    const remote = bytes.subarray(4, 4 + length);
    const quoted = bytes.subarray(4 + length).subarray(0, QUOTED_BYTES);
    heard.errors.push({ mtu: bytes.readUInt32BE(), remote, quoted, isLocal: false });
    socket.read(true);
  },
  icmpv6(_child, payload) {
    ahErrors.accept(rig.pool.copyOf(ip({ ...inbound(6), protocol: ICMPV6, payload })));
  },
  /** RFC 3948 §2: a keepalive, IKE or ESP. */
  datagram({ family, udpSocket }, data) {
    const { from, to } = inbound(family);
    const { localPort, remotePort } = NAT_T;
    const packet = udp({ from, to, ports: [remotePort, localPort], data });
    udpSocket.accept(rig.pool.copyOf(packet));
    const isIke = data.subarray(0, 4).equals(u32(0));
    const ike = [data, { address: to, port: localPort }, { address: from, port: remotePort }];
    assert.deepEqual(heard.datagrams.splice(0), isIke ? [ike] : []);
    assert.deepEqual(heard.packets.splice(0), isIke || data.equals(hex('ff')) ? [] : [packet]);
  },
};

export function seeds() {
  const names = Object.keys(ACTIONS);
  return children.flatMap(({ link, sent, name: [remote] }, number) => {
    const quoted = parse(sent).payload.subarray(link.params.path.udp ? 8 : 0);
    const seed = (name, ...bytes) => prefixed([names.indexOf(name), number], Buffer.concat(bytes));
    return [
      joinParts(...[1400, 0, 9000].map((mtu) => seed('queuedError', u32(mtu), remote, quoted))),
      seed('icmpv6', hex('0200 0000'), u32(1300), sent),
      joinParts(...[hex('ff'), hex('00000000 01'), quoted].map((data) => seed('datagram', data))),
    ];
  });
}

export function fuzz(input) {
  for (const part of partsOf(input)) {
    const [action, child] = part;
    const before = children.map(({ link }) => link.child.pathMtu);
    pick(Object.values(ACTIONS), action)(pick(children, child), part.subarray(2));
    for (const [index, { link, family, name }] of children.entries()) {
      const { pathMtu } = link.child;
      if (pathMtu === before[index]) continue;
      const isNamed = name.every((field) => part.includes(field));
      assert.ok(isNamed, "only an error with an SA's address and SPI changes its MTU");
      assert.ok(pathMtu < before[index] && pathMtu >= LEAST_MTU[family], 'and only within bounds');
    }
  }
  rig.engine.tick((nowMs += PATH_MTU_AGE_MS));
  for (const { link } of children) assert.equal(link.child.pathMtu, LINK_MTU, 'and not for ever');
  rig.events.length = 0;
  assert.equal(rig.pool.taken.size, 0, 'every packet is back in the pool');
}
