import { createLab, iperf3, ping, reaches } from '../network/support/index.js';
import { cpuSeconds } from './usage.js';

const INNER = { g: '10.1.0.1', p: '10.2.0.1' };
/** Gives every contender inner packets of 1400 bytes, whatever MTU its device has. */
const TCP_MSS = 1360;
const WARM_UP_SECONDS = 1;
const LOADED_PINGS = 40;

/** Two gateways on one veth pair. Neither has a route to the other's inner address. */
async function createPair(lab) {
  const [g, p] = await Promise.all([lab.node('g'), lab.node('p')]);
  await lab.link([g, '192.0.2.1/24'], [p, '192.0.2.2/24']);
  await Promise.all([g, p].map((node) => node.ip(`address add ${INNER[node.name]}/32 dev lo`)));
  return { g, p };
}

/** One contender's tunnel in one round, as a measurement sees it. */
class Trial {
  /** The address on `nodes.p` that `nodes.g` reaches through the tunnel. */
  target = INNER.p;
  source = INNER.g;
  /** What the contender's `start` returned. */
  tunnel;
  #tcpLoad;

  constructor(nodes, contender, seconds) {
    this.nodes = nodes;
    this.contender = contender;
    this.seconds = seconds;
  }

  /** Starts the contender at both ends, and warms its tunnel up. */
  async connect() {
    this.tunnel = await this.contender.start(this.nodes);
    if (!(await reaches(this.nodes.g, this.target))) throw new Error('its tunnel carries no ping');
    await Promise.all([this.sendTcp(WARM_UP_SECONDS), this.pingTimes(100, 0.005)]);
  }

  /** Returns iperf3's totals for what arrived. */
  async sendTcp(
    seconds,
    streams = 1,
    [from, to, address] = [this.nodes.g, this.nodes.p, this.target],
  ) {
    const args = ['--time', seconds, '--parallel', streams, '--set-mss', TCP_MSS];
    return (await iperf3(from, to, address, args)).end.sum_received;
  }

  /** The round trips of the pings that were answered, in milliseconds. */
  async pingTimes(count, intervalSeconds) {
    const args = ['-i', intervalSeconds];
    const { output } = await ping(this.nodes.g, this.target, { count, args });
    return [...output.matchAll(/time=([\d.]+) ms/g)].map(([, ms]) => Number(ms));
  }

  /** Several measurements describe the same stream, so it runs only once. */
  tcpLoad() {
    return (this.#tcpLoad ??= this.#runTcpLoad());
  }

  async #runTcpLoad() {
    const before = await this.#usedSoFar();
    const [received, pingTimes] = await Promise.all([
      this.sendTcp(this.seconds),
      this.pingTimes(LOADED_PINGS, (0.8 * this.seconds) / LOADED_PINGS),
    ]);
    const used = await this.#usedSoFar();
    for (const key of Object.keys(used)) used[key] -= before[key];
    return { bits: received.bytes * 8, bitsPerSecond: received.bits_per_second, pingTimes, used };
  }

  async #usedSoFar() {
    const { processes, countWork } = this.tunnel;
    const total = processes.reduce((sum, each) => sum + cpuSeconds(each), 0);
    return { cpuSeconds: total, ...(await countWork?.()) };
  }
}

async function inFreshLab(contender, seconds, use) {
  const lab = await createLab();
  try {
    return await use(new Trial(await createPair(lab), contender, seconds));
  } catch (cause) {
    throw new Error(`${contender.name}: ${cause.message}`, { cause });
  } finally {
    await lab.close();
  }
}

/** Starts a contender in fresh namespaces. Returns its `version`, and `values` by measurement. */
export async function runTrial(contender, measurements, seconds) {
  const values = {};
  const onOneTunnel = measurements.filter(({ hasOwnLab }) => !hasOwnLab);
  const version = await inFreshLab(contender, seconds, async (trial) => {
    if (onOneTunnel.length > 0) await trial.connect();
    for (const { name, measure } of onOneTunnel) values[name] = await measure(trial);
    return contender.version(trial.nodes.g);
  });
  for (const { name, measure } of measurements.filter(({ hasOwnLab }) => hasOwnLab))
    values[name] = await inFreshLab(contender, seconds, measure);
  return { version, values };
}
