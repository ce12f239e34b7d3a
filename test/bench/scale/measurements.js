// What is measured on a star whose tunnels are all up. Each gives figures by their titles.
import { setTimeout as sleep } from 'node:timers/promises';
import { Control } from 'espgate/control';
import { iperf3 } from '../../network/support/index.js';
import { median } from '../statistics.js';
import { cpuNanoseconds, percentile99, pingDuring, residentBytes } from './probes.js';
import { addTunnels, nameOf } from './star.js';

/** Two liveness intervals, of which the second is measured. */
const [SETTLE_MS, IDLE_MS] = [10_000, 10_000];
const FLOW_RUNS = 3;
const FLOW_SECONDS = 2;
const REKEYS_PER_SECOND = 100;
/** At first a quarter of the CPU goes to compiling the code for rekeys. */
const REKEY_WARM_UP_SECONDS = 5;
const REKEY_SECONDS = 5;
/** Fewer than the control socket takes. */
const REKEYS_AT_ONCE = 16;
const ADDITIONS = 21;
/** Long enough in all for any work that the gateway has put off to get in the way. */
const ADDITION_PAUSE_MS = 200;

export const TITLES = {
  memory: (end) => `Resident, ${end}, MB`,
  flow: 'TCP, one stream, Mbit/s',
};

async function idle(star) {
  const ends = Object.entries(star.gateways);
  await sleep(SETTLE_MS);
  const before = ends.map(([, gateway]) => cpuNanoseconds(gateway));
  await sleep(IDLE_MS);
  const share = (gateway, index) => (cpuNanoseconds(gateway) - before[index]) / (IDLE_MS * 1e6);
  return Object.fromEntries([
    ...ends.map(([end, gateway], i) => [`Idle, ${end}, % of a core`, 100 * share(gateway, i)]),
    ...ends.map(([end, gateway]) => [TITLES.memory(end), residentBytes(gateway) / 1e6]),
  ]);
}

async function flow({ hub, branches, source, target }) {
  const send = async (seconds) => {
    const args = ['--time', seconds, '--bind', source];
    const { end } = await iperf3(branches.node, hub.node, target, args);
    return end.sum_received.bits_per_second / 1e6;
  };
  await send(1);
  const speeds = [];
  for (let run = 0; run < FLOW_RUNS; run++) speeds.push(await send(FLOW_SECONDS));
  return { [TITLES.flow]: median(speeds) };
}

/** Never the last tunnel. Returns how many it has rekeyed a second. */
async function rekeyFor({ hub, count }, seconds) {
  const total = REKEYS_PER_SECOND * seconds;
  const startMs = performance.now();
  const ask = async (_, first) => {
    for (let index = first; index < total; index += REKEYS_AT_ONCE) {
      await sleep(Math.max(0, startMs + (1000 * index) / REKEYS_PER_SECOND - performance.now()));
      await hub.ask('rekey', nameOf(index % (count - 1)));
    }
  };
  await Promise.all(Array.from({ length: REKEYS_AT_ONCE }, ask));
  return (1000 * total) / (performance.now() - startMs);
}

async function rekey(star) {
  if (star.count <= REKEYS_PER_SECOND) return {};
  await rekeyFor(star, REKEY_WARM_UP_SECONDS);
  let rate;
  const { times, lost } = await pingDuring(star, async () => {
    rate = await rekeyFor(star, REKEY_SECONDS);
  });
  return {
    'Tunnels rekeyed a second': rate,
    'Ping while rekeying, median, ms': median(times),
    'Ping while rekeying, 99th percentile, ms': percentile99(times),
    'Ping while rekeying, lost': lost,
  };
}

async function reload(star) {
  const { hub } = star;
  const added = { remote_id: 'new.example.org', remote_subnets: '10.3.0.0/24' };
  const { psk } = hub.config.tunnels[nameOf(0)];
  addTunnels(hub, { new: { ...added, psk } });
  let seconds;
  const { times, lost } = await pingDuring(star, async () => {
    const startMs = performance.now();
    await hub.ask('reload');
    seconds = (performance.now() - startMs) / 1000;
  });
  return {
    'Reload of the hub with one more tunnel, s': seconds,
    'Ping while reloading, 99th percentile, ms': percentile99(times),
    'Ping while reloading, longest, ms': times.at(-1),
    'Ping while reloading, lost': lost,
  };
}

/** Branches like the others, one command each, through the library. */
async function add({ hub }) {
  const control = new Control({ socket: hub.node.path(hub.socket) });
  const { psk } = hub.config.tunnels[nameOf(0)];
  const times = [];
  for (let index = 0; index < ADDITIONS; index++) {
    const keys = {
      remote_id: `added${index}.example.org`,
      remote_subnets: `10.4.${index}.0/24`,
      psk,
    };
    const startMs = performance.now();
    await control.add({ [`added${index}`]: keys });
    times.push(performance.now() - startMs);
    await sleep(ADDITION_PAUSE_MS);
  }
  return {
    'Adding one tunnel to the hub, median, ms': median(times),
    'Adding one tunnel to the hub, longest, ms': Math.max(...times),
  };
}

/** Memory comes first, before any load has touched the packet buffers. */
export const MEASUREMENTS = { idle, flow, rekey, reload, add };
