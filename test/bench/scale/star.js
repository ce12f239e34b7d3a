// A hub, and one gateway that plays all of its branches, each with an identity, key and subnet.
import { randomBytes } from 'node:crypto';
import { createLab, reaches, spawnGateway, until } from '../../network/support/index.js';

const HUB = { outer: '192.0.2.2', subnet: '10.2.0.0/24', host: '10.2.0.1' };
const BRANCHES_OUTER = '192.0.2.1';
export const PATIENCE = { intervalMs: 50, timeoutMs: 600_000 };

const networkOf = (index) => `10.${16 + (index >> 8)}.${index & 255}`;
export const nameOf = (index) => `branch${index}`;

function configsOf(count) {
  const [hub, branches] = [{}, {}];
  for (let index = 0; index < count; index++) {
    const name = nameOf(index);
    const [id, subnet] = [`${name}.example.org`, `${networkOf(index)}.0/24`];
    const psk = randomBytes(24).toString('hex');
    hub[name] = { remote_id: id, remote_subnets: subnet, psk };
    branches[name] = { local_id: id, local_subnets: subnet, psk };
  }
  return {
    hub: { defaults: { remote: 'any', local_subnets: HUB.subnet }, tunnels: hub },
    branches: {
      defaults: { remote: HUB.outer, remote_subnets: HUB.subnet, encap: 'udp' },
      tunnels: branches,
    },
  };
}

/** Reads the log as it comes: asking for the status of every tunnel would be a load of its own. */
function countLines(gateway, pattern) {
  let [count, read] = [0, 0];
  return () => {
    const end = gateway.log.lastIndexOf('\n') + 1;
    count += gateway.log.slice(read, end).match(pattern)?.length ?? 0;
    read = end;
    return count;
  };
}

class Star {
  /** Test traffic goes from `source` to `target` through the last tunnel of both files. */
  target = HUB.host;
  outer = BRANCHES_OUTER;

  constructor(lab, count) {
    this.lab = lab;
    this.count = count;
    this.source = `${networkOf(count - 1)}.1`;
  }

  get gateways() {
    return { hub: this.hub, branches: this.branches };
  }

  /** The hub first. Each start is timed from the launch of the process. */
  async start(options) {
    const { lab, count } = this;
    const [g, p] = await Promise.all([lab.node('g'), lab.node('p')]);
    await lab.link([g, `${BRANCHES_OUTER}/24`], [p, `${HUB.outer}/24`]);
    await g.ip(`address add ${this.source}/32 dev lo`);
    await p.ip(`address add ${this.target}/32 dev lo`);
    const configs = configsOf(count);

    this.hub = spawnGateway(p, configs.hub, options);
    this.hubStartSeconds = await secondsUntil(this.hub, / running /g, 1);
    this.branches = spawnGateway(g, configs.branches, options);
    this.connectSeconds = await secondsUntil(this.branches, /: Child SA up /g, count);
    if (!(await reaches(g, this.target))) throw new Error('the last tunnel carries no ping');
  }

  async checkAllUp() {
    for (const [end, gateway] of Object.entries(this.gateways)) {
      const up = (await gateway.status()).tunnels.filter(({ state }) => state === 'up').length;
      if (up < this.count) throw new Error(`${end}: only ${up} of ${this.count} tunnels are up`);
    }
  }
}

/** Writes the gateway's first file with these tunnels after its own, for the next reload. */
export function addTunnels(gateway, tunnels) {
  gateway.rewrite({ ...gateway.config, tunnels: { ...gateway.config.tunnels, ...tunnels } });
}

export async function secondsUntil(gateway, pattern, count) {
  const startMs = performance.now();
  const seen = countLines(gateway, pattern);
  await until(
    `${count} times ${pattern}`,
    () => {
      if (!gateway.process.running) throw new Error(gateway.log.slice(-2000));
      return seen() >= count;
    },
    PATIENCE,
  );
  return (performance.now() - startMs) / 1000;
}

/** Calls `use` once all `count` tunnels are up, and checks that they still are afterwards. */
export async function withStar(count, use, gatewayOptions) {
  const lab = await createLab();
  try {
    const star = new Star(lab, count);
    await star.start(gatewayOptions);
    const result = await use(star);
    await star.checkAllUp();
    return result;
  } finally {
    await lab.close();
  }
}
