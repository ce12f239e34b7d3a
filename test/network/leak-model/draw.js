// Draws tunnels, the flows that probe their edges, and configurations made of those tunnels.
import { isIP } from 'node:net';
import { seededRandom } from '../../fuzz/support/mutate.js';
import { HOST } from './network.js';

export class Dice {
  constructor(seed) {
    this.below = seededRandom(seed);
  }

  chance(percent) {
    return this.below(100) < percent;
  }

  pick(...choices) {
    return choices[this.below(choices.length)];
  }

  shuffled(list) {
    const rest = [...list];
    return list.map(() => rest.splice(this.below(rest.length), 1)[0]);
  }
}

/** A network's `prefix`, a `range` in it, and `at(N)`, a host. Host 7 is in the range; 10 is not. */
function network(family, site, part) {
  const start = family === 4 ? `10.${site}.${part}.` : `fd00:${site}:${part}::`;
  const at = (host) => `${start}${host}`;
  return { at, prefix: `${at(0)}/${family === 4 ? 24 : 64}`, range: `${at(5)}-${at(9)}` };
}

const PSK = 'made up for the lab, and long enough';
const ANYWHERE = { 4: '0.0.0.0/0', 6: '::/0' };
const SERVICES = [
  { protocol: 'udp', remotePort: 7 },
  { protocol: 'tcp', remotePort: 7 },
];
const PORTLESS = [{ protocol: 'icmp' }, { protocol: 'gre' }];

// A shape gives a tunnel's `keys`, and `[local, remote, service]` for flows inside and just outside
// it. `near(N)` and `far(N)` are networks on the two sides. The gateway has host 1 of `near(0)`.

function subnets({ dice, families, near, far }) {
  const form = dice.pick('prefix', 'range');
  const parts = dice.pick([0], [0, 1]);
  const each = (make) => families.flatMap((family) => parts.map((part) => make(part, family)));
  return {
    keys: {
      local_subnets: each((part, family) => near(part, family).prefix),
      remote_subnets: each((part, family) => far(part, family)[form]),
    },
    flows: [
      ...each((part, family) => [near(part, family).at(7), far(parts.at(-1) - part, family).at(7)]),
      [near(0).at(1), far(0).at(9)],
      [near(0).at(7), far(0).at(10)],
      [near(2).at(7), far(0).at(7)],
    ],
  };
}

function ports({ dice, near, far }) {
  const [protocol, other] = dice.shuffled(['udp', 'tcp']);
  const [ours, theirs] = dice.pick(['/5000-5009', ''], ['', '/5432'], ['/5000-5009', '/5432']);
  const inside = { protocol, localPort: dice.pick(5000, 5009), remotePort: 5432 };
  const ends = () => [near(0).at(dice.pick(1, 7)), far(0).at(7)];
  return {
    keys: {
      local_subnets: [`${near(0).prefix}[${protocol}${ours}]`],
      remote_subnets: [`${far(0).prefix}[${protocol}${theirs}]`],
    },
    flows: [
      [near(0).at(1), far(0).at(7), inside],
      [near(0).at(7), far(0).at(7), inside],
      [...ends(), { ...inside, localPort: dice.pick(4999, 5010) }],
      [...ends(), { ...inside, remotePort: dice.pick(5431, 5433) }],
      [...ends(), { ...inside, protocol: other }],
    ],
  };
}

function oneProtocol({ near, far }) {
  return {
    keys: { local_subnets: [near(1).prefix], remote_subnets: [`${far(0).at(7)}[gre]`] },
    flows: PORTLESS.map((service) => [near(1).at(7), far(0).at(7), service]),
  };
}

function everything({ index, families: [family], near, far }) {
  const ours = near(10 + index);
  return {
    keys: { local_subnets: [ours.prefix], remote_subnets: [ANYWHERE[family]] },
    flows: [ours, near(2)].map((from) => [from.at(7), far(0).at(7)]),
  };
}

function hostToHost({ dice, outer, near, peers }) {
  return {
    keys: { mode: dice.pick('tunnel', 'transport') },
    flows: [HOST.outer[outer], near(0, outer).at(7)].flatMap((own) => peers.map((to) => [own, to])),
  };
}

function subnetToPeer({ outer, near, peers }) {
  const ours = near(0, outer);
  return {
    keys: { local_subnets: [ours.prefix] },
    flows: [ours.at(1), ours.at(7)].flatMap((own) => peers.map((to) => [own, to])),
  };
}

function hostToSubnet({ outer, near, far }) {
  return {
    keys: { remote_subnets: [far(0, outer).prefix] },
    flows: [HOST.outer[outer], near(0, outer).at(1)].map((own) => [own, far(0, outer).at(7)]),
  };
}

function snat({ dice, index, near, far }) {
  const to = near(100 + index).at(5);
  const from = dice.pick([near(3).prefix], [near(3).prefix], undefined);
  return {
    keys: { local_subnets: [to], remote_subnets: [far(0).prefix], snat: { from, to } },
    // Without ports, a flow would keep the translation that its first packet got.
    flows: [near(3).at(7), near(0).at(1)].map((own) => [own, far(0).at(7), dice.pick(...SERVICES)]),
  };
}

const routeBased = (guardOf) => (place) => {
  const { index, families, near, far } = place;
  const routes = families.map((family) => far(0, family).prefix);
  return {
    keys: { interface: { name: `route${index}`, routes, guard: guardOf(place) } },
    flows: [
      ...families.map((family) => [near(1, family).at(7), far(0, family).at(7)]),
      [near(0).at(1), far(0).at(7)],
      [near(1).at(7), far(1).at(7)],
    ],
  };
};

const ALL_PEERS = ['address', 'manual', 'name', 'any'];

/** Each tunnel of a scenario: the shapes that it may have, and the kinds of peer. */
const TUNNELS = [
  [[subnets], ALL_PEERS],
  [[ports, ports, oneProtocol], ALL_PEERS],
  [[snat], ALL_PEERS],
  [[everything, subnets, hostToSubnet], ALL_PEERS],
  [
    [hostToHost, hostToSubnet, subnetToPeer],
    ['address', 'manual'],
  ],
  [[hostToHost, subnetToPeer], ['name']],
  [[hostToHost, subnetToPeer], ['any']],
  [[routeBased(() => undefined), routeBased(({ far }) => [far(1).prefix])], ALL_PEERS],
  [[routeBased(() => 'none')], ALL_PEERS],
];

/** The keys of both ends that say who the other is. */
function drawEnds(dice, name, kind, address) {
  if (kind === 'manual') {
    const sa = () => {
      const key = (length) => Buffer.from(Array.from({ length }, () => dice.below(256)));
      const [cipher, integrity] = [16, 32].map((bytes) => `0x${key(bytes).toString('hex')}`);
      return { spi: 0x1000 + dice.below(2 ** 24), key: cipher, auth_key: integrity };
    };
    const [out, back] = [sa(), sa()];
    return [{ remote: address, manual: { out, in: back } }, { manual: { out: back, in: out } }];
  }
  const [ourId, theirId] = [`gateway.${name}.test`, `${name}.test`];
  const ours = {
    address: { remote: address, start: dice.pick('now', 'on-demand') },
    // A name is looked up again only once its old address has failed.
    name: { remote: theirId, liveness: { interval: '10s', timeout: '2s' } },
    any: { remote: 'any' },
  }[kind];
  return [
    { ...ours, psk: PSK, local_id: ourId, remote_id: theirId },
    { psk: PSK, local_id: theirId, remote_id: ourId, start: kind === 'any' ? 'now' : 'wait' },
  ];
}

function drawTunnel(dice, [shapes, kinds], index) {
  const [name, kind, outer] = [`t${index}`, dice.pick(...kinds), dice.pick(4, 6)];
  const families = dice.pick([4], [6], [4, 6], [6, 4]);
  const start = outer === 4 ? '203.0.113.' : '2001:db8:9::';
  const peers = [1, 2].map((host) => `${start}${10 * index + host}`);
  const near = (part, family = families[0]) => network(family, 1, part);
  const far = (part, family = families[0]) => network(family, 100 + index, part);
  const { keys, flows } = dice.pick(...shapes)({ dice, index, outer, families, near, far, peers });
  const [ours, theirs] = drawEnds(dice, name, kind, peers[0]);
  const shared = { encap: dice.pick('auto', 'udp'), mode: keys.mode };
  const routes = keys.interface?.routes;
  return {
    name,
    kind,
    peers,
    ours: { ...ours, ...keys, ...shared, local: dice.pick(HOST.outer[outer], undefined) },
    theirs: {
      ...theirs,
      ...shared,
      remote: HOST.outer[outer],
      local_subnets: routes ?? keys.remote_subnets,
      remote_subnets:
        routes?.map((route) => HOST.site[route.includes(':') ? 6 : 4]) ?? keys.local_subnets,
    },
    flows: flows.map(([local, remote, service = dice.pick(...SERVICES, ...PORTLESS)]) => ({
      local,
      remote,
      ...service,
    })),
  };
}

/** Tunnels that do not overlap, each with the keys of both ends: `ours` and `theirs`. */
export function drawTunnels(dice) {
  return TUNNELS.map((choices, index) => drawTunnel(dice, choices, index));
}

function drawPolicy(dice, { local, remote, protocol, remotePort }) {
  const service = `[${protocol}/${remotePort}]`;
  const byPort = [
    { remote: ANYWHERE[isIP(remote)] + service },
    { local, remote: remote + service },
  ];
  return {
    action: dice.pick('bypass', 'discard'),
    ...dice.pick({ remote }, { local, remote }, ...(remotePort ? byPort : [])),
  };
}

/** Most of `tunnels`, in some order and with small changes, and a few policies across them. */
export function drawConfig(dice, tunnels) {
  const vary = ({ name, ours }) => {
    const tunnel = { ...ours, enabled: dice.chance(88), path_mtu: dice.pick(1400, 1440) };
    const form = ours.remote_subnets?.length > 1 && dice.pick('whole', 'narrowed', 'children');
    if (form === 'narrowed') {
      for (const side of ['local_subnets', 'remote_subnets']) tunnel[side] = ours[side].slice(-1);
    } else if (form === 'children' && !ours.manual) {
      const childOf = (subnet, index) => [`part${index}`, { remote_subnets: [subnet] }];
      tunnel.children = Object.fromEntries(ours.remote_subnets.map(childOf));
      delete tunnel.remote_subnets;
    }
    return [name, tunnel];
  };
  const flows = dice.shuffled(tunnels.flatMap((tunnel) => tunnel.flows));
  const kept = dice.shuffled(tunnels).slice(dice.below(3));
  return {
    interface: { name: dice.pick('esp0', 'esp0', 'esp0', 'esp1') },
    policies: flows.slice(0, dice.below(4)).map((flow) => drawPolicy(dice, flow)),
    tunnels: Object.fromEntries(kept.map(vary)),
  };
}
