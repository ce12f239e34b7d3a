// The network of a scenario, and the packets that flow through it all the time.
//
//     A ------------- G ------------- M ------------- P
//     the site        under test      the wire        every peer, and all that is behind them
import { renameSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { createLab } from '../support/lab.js';
import { linkNearSide } from '../support/line.js';

const program = (name) => fileURLToPath(new URL(`../support/programs/${name}`, import.meta.url));

/** G's addresses, and the networks behind it. */
export const HOST = {
  outer: { 4: '192.0.2.1', 6: '2001:db8:1::1' },
  addresses: ['192.0.2.1', '2001:db8:1::1', '10.1.0.1', 'fd00:1:0::1'],
  site: { 4: '10.1.0.0/16', 6: 'fd00:1::/32' },
};
export const DEFAULT_ROUTES = ['default via 192.0.2.254', 'default via 2001:db8:1::fe'];

/** `tunnels` are as `drawTunnels` gives them. Returns the lab and its nodes. */
export async function createNetwork(t, tunnels) {
  const lab = await createLab(t);
  const [a, g, m, p] = await Promise.all(
    ['a', 'g', 'm', 'p'].map((name) => lab.node(name, { forwarding: name !== 'a' })),
  );
  await linkNearSide({ lab, a, g, m });
  await lab.link(
    [m, '203.0.113.254/24', '2001:db8:9::fe/64'],
    [p, '203.0.113.253/24', '2001:db8:9::fd/64'],
  );
  const site = Object.values(HOST.site);
  const flows = tunnels.flatMap((tunnel) => tunnel.flows);
  const near = flows.map(({ local }) => local).filter((local) => !HOST.addresses.includes(local));
  const far = [...flows.map(({ remote }) => remote), ...tunnels.flatMap(({ peers }) => peers)];
  await Promise.all([
    a.ip(...near.map((address) => `address replace ${address} dev to-g`)),
    g.ip(`route add ${site[0]} via ${a.address[4]}`, `route add ${site[1]} via ${a.address[6]}`),
    m.ip(`route add ${site[0]} via ${g.address[4]}`, `route add ${site[1]} via ${g.address[6]}`),
    p.ip(
      ...far.map((address) => `address replace ${address} dev to-m`),
      ...['203.0.113.254', '2001:db8:9::fe'].map((router) => `route add default via ${router}`),
    ),
  ]);
  return { lab, a, g, m, p };
}

/** Makes M the name server of G. Returns a function that sets its names, or with null silences it. */
export async function startNameServer({ lab, g, m }) {
  const file = lab.file('names.json', 'null');
  await m.spawn(['python3', program('name-server.py'), m.address[4], file]).waitFor(/ready/);
  const settings = lab.file(
    'resolv.conf',
    `nameserver ${m.address[4]}\noptions timeout:1 attempts:1\n`,
  );
  // The file may be a link into /run, which in a node is empty.
  await g.run(`file=$(readlink -m /etc/resolv.conf)
    [[ $file != /run/* ]] || install -D /dev/null "$file"
    mount -n --bind ${settings} "$file"`);
  return (names) => renameSync(lab.file('names.json', JSON.stringify(names)), file);
}

/**
 * The packets that try a flow. `verdict` names the verdict that rules each; it has passed in clear
 * if it is seen at `clearAt`, and has crossed a tunnel if it is seen at `carriedTo`.
 */
export function probesOf(flow) {
  const { local, remote, protocol, localPort, remotePort } = flow;
  const inside = HOST.addresses.includes(local) ? 'g' : 'a';
  const outward = {
    source: local,
    sourcePort: localPort,
    destination: remote,
    destinationPort: remotePort,
  };
  const inward = {
    source: remote,
    sourcePort: remotePort,
    destination: local,
    destinationPort: localPort,
  };
  const sent = { ...outward, node: inside, verdict: 'out', clearAt: 'wire' };
  return [
    { ...sent, kind: 'sent', carriedTo: 'p' },
    ...(inside === 'g' ? [{ ...sent, kind: 'bound to the uplink', device: 'to-m' }] : []),
    { ...inward, kind: 'forged', node: 'm', verdict: 'in', clearAt: inside },
    // On the wire it can only be an echo, or quoted in an ICMP error.
    {
      ...inward,
      kind: 'from the peer',
      node: 'p',
      verdict: 'out',
      clearAt: 'wire',
      carriedTo: inside,
    },
  ].map((probe) => ({ ...probe, flow, protocol }));
}

class Phase {
  rounds = 0;
  /** Each `{ probe, place, sentIn }`, the last being the number of a phase. */
  seen = [];

  constructor(number) {
    this.number = number;
  }

  /** Whether a probe that was sent in this phase has turned up at `place`. */
  saw(probe, place) {
    return this.seen.some(
      (each) => each.probe === probe && each.place === place && each.sentIn === this.number,
    );
  }
}

/** Sends the probes round and round, and keeps what is seen of them, phase by phase. */
export class Traffic {
  phases = [new Phase(0)];

  constructor({ lab, a, g, m, p }, probes) {
    const nodes = Object.fromEntries([a, g, m, p].map(({ name, netns }) => [name, netns]));
    const plan = { nodes, probes, hosts: ['a', 'g', 'p'], wire: ['m', 'to-g'] };
    const file = lab.file('probes.json', JSON.stringify(plan));
    this.process = m.spawn(['python3', program('probes.py'), file], { interactive: true });
    this.process.onLine((line) => {
      const [word, sentIn, number, place] = line.split(' ');
      const phase = this.phases.at(-1);
      if (word === 'phase') this.phases.push(new Phase(phase.number + 1));
      else if (word === 'round') phase.rounds += 1;
      else phase.seen.push({ probe: probes[number], place, sentIn: Number(sentIn) });
    });
  }

  /** Returns the new phase, once every packet that is sent belongs to it. */
  nextPhase() {
    const next = this.phases.length;
    this.process.stdin.write('\n');
    return this.process.until('the next phase', () => this.phases[next]);
  }
}
