// Large inputs, each added to a running hub beside one tunnel that stays as it is. A case prepares
// its input at the size given, and returns the action that is measured.
import { randomBytes } from 'node:crypto';
import { dirname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { manualSa, writeConfig } from '../../network/support/index.js';
import { Pki } from '../../support/certificates.js';
import {
  cpuNanoseconds,
  peakBytes,
  percentile99,
  pingDuring,
  resetPeak,
  residentBytes,
} from './probes.js';
import { addTunnels, PATIENCE, secondsUntil, withStar } from './star.js';

const PEER = 'large.example.org';
const PSK = randomBytes(24).toString('hex');
const CLIENTS = join(import.meta.dirname, '../programs/clients.js');
const [CLIENTS_OUTER, SERVER_OUTER] = ['198.51.100.1', '198.51.100.2'];
const STATUS_CALLS = 10;
const ROUTE_CHANGES = 4;

const listOf = (count, make) => Array.from({ length: count }, (_, index) => make(index));
/** With gaps between them, so that no two can be joined. */
const subnetOf = (second, i) => `10.${second + (i >> 7)}.${2 * (i & 127)}.0/24`;
const subnetsOf = (second, count) => listOf(count, (i) => subnetOf(second, i));

const hubsEnd = (settings) => ({ large: { remote_id: PEER, psk: PSK, ...settings } });
const branchsEnd = (settings) => ({ large: { local_id: PEER, psk: PSK, ...settings } });

function reloadWith(gateway, tunnels) {
  addTunnels(gateway, tunnels);
  return () => gateway.ask('reload');
}

/** `settingsOf` takes the second bytes of an end's own subnets and of its peer's. */
function connectWith({ hub, branches }, settingsOf, children) {
  const reloadHub = reloadWith(hub, hubsEnd(settingsOf(64, 128)));
  const reloadBranches = reloadWith(branches, branchsEnd(settingsOf(128, 64)));
  return async () => {
    await reloadHub();
    await reloadBranches();
    await secondsUntil(branches, /large: Child SA up /g, children);
  };
}

async function askStatus(gateway) {
  for (let call = 0; call < STATUS_CALLS; call++) await gateway.status();
}

const square = (size) => (own, peers) => ({
  local_subnets: subnetsOf(own, size),
  remote_subnets: subnetsOf(peers, size),
});

function scattered({ hub }, size) {
  const local_subnets = listOf(size, (i) => `10.${64 + ((i * 37) % 128)}.${(i * 101) % 256}.0/24`);
  return reloadWith(hub, hubsEnd({ local_subnets, remote_subnets: '0.0.0.0/0' }));
}

async function statusAndRekey(star, size) {
  await connectWith(star, square(size), 1)();
  return async () => {
    await askStatus(star.hub);
    await star.hub.ask('rekey', 'large');
  };
}

/** With manual keys, since IKE carries at most 255 subnets on each side. */
function manySubnets({ hub, outer }, size) {
  const manual = { in: manualSa('aes128gcm16'), out: manualSa('aes128gcm16') };
  const large = { remote: outer, esp: 'aes128gcm16', manual, ...square(size)(64, 128) };
  return reloadWith(hub, { large });
}

function manyChildren(star, size) {
  const settingsOf = (own, peers) => {
    const child = (i) => ({ local_subnets: subnetOf(own, i), remote_subnets: subnetOf(peers, i) });
    return { children: Object.fromEntries(listOf(size, (i) => [`c${i}`, child(i)])) };
  };
  return connectWith(star, settingsOf, size);
}

async function routeBased({ hub }, size) {
  const tunnel = (i) => ({
    remote_id: `r${i}.example.org`,
    psk: PSK,
    remote_subnets: subnetOf(128, i),
    interface: { name: `vti${i}`, routes: [subnetOf(128, i)] },
  });
  await reloadWith(hub, Object.fromEntries(listOf(size, (i) => [`r${i}`, tunnel(i)])))();
  return () => askStatus(hub);
}

async function hostRoutes({ hub, outer }, size) {
  const add = (i) => `route add 100.${64 + (i >> 8)}.${i & 255}.0/24 via ${outer}`;
  await hub.node.ip(listOf(size, add).join('\n'));
  await sleep(2000);
  return async () => {
    for (let change = 0; change < ROUTE_CHANGES; change++) {
      await hub.node.ip(add(size + change));
      await sleep(1000);
    }
  };
}

async function unchangedCrl({ hub }, size) {
  const root = new Pki(join(dirname(hub.file), 'pki')).authority('root');
  const own = root.issue('hub');
  const serial = () => `7${randomBytes(8).toString('hex').slice(1).toUpperCase()}`;
  const crl = root.crl(listOf(size, () => ({ x509: { serialNumber: serial() } })));
  const files = {
    cert: own.certFile,
    key: { file: own.keyFile },
    ca: root.certFile,
    crl: crl.file,
  };
  const reload = reloadWith(hub, {
    large: { remote_id: PEER, remote_subnets: subnetOf(128, 0), ...files },
  });
  await reload();
  return reload;
}

/** The clients have a node of their own, and leave the branches' tunnel to the ping. */
async function logins({ lab, hub }, size) {
  const node = await lab.node('clients');
  await lab.link([node, `${CLIENTS_OUTER}/24`], [hub.node, `${SERVER_OUTER}/24`]);
  const root = new Pki(lab.file('pki')).authority('root', { key: 'rsa2048' });
  const own = root.issue('vpn', { key: 'rsa2048', names: [`DNS:${PEER}`] });
  const users = listOf(size, (i) => ({
    user: `user${i}`,
    password: randomBytes(12).toString('hex'),
  }));
  const byUser = (valueOf) => Object.fromEntries(users.map((one) => [one.user, valueOf(one)]));
  const server = { local_id: PEER, cert: own.certFile, key: { file: own.keyFile } };
  const passwords = byUser(({ password }) => ({ password }));
  await reloadWith(hub, { large: { ...server, pool: '10.64.0.0/16', users: passwords } })();

  const file = writeConfig(lab, {
    defaults: {
      ...{ local: CLIENTS_OUTER, remote: SERVER_OUTER, remote_id: PEER, ca: root.certFile },
      ...{ virtual_ip: true, encap: 'udp', liveness: { interval: '10m' } },
    },
    tunnels: byUser((login) => ({ login })),
  });
  const clients = node.spawn([process.execPath, CLIENTS, file], { interactive: true });
  await clients.waitFor(/ready/, PATIENCE);
  return async () => {
    clients.stdin.write('start\n');
    await clients.waitFor(/all are connected/, PATIENCE);
  };
}

export const CASES = {
  scattered: { fullSize: 100, prepare: scattered },
  'status-rekey': { fullSize: 255, prepare: statusAndRekey },
  subnets: { fullSize: 1024, prepare: manySubnets },
  children: { fullSize: 1000, prepare: manyChildren },
  'route-based': { fullSize: 500, prepare: routeBased },
  'host-routes': { fullSize: 9000, prepare: hostRoutes },
  logins: { fullSize: 2000, prepare: logins, isPerItem: true },
  crl: { fullSize: 300_000, prepare: unchangedCrl },
};

function measureAt(prepare, size) {
  return withStar(1, async (star) => {
    const gateways = Object.values(star.gateways);
    const cpuSeconds = () => gateways.reduce((sum, each) => sum + cpuNanoseconds(each) / 1e9, 0);
    const bytesBefore = residentBytes(star.hub);
    const action = await prepare(star, size);
    const costs = {};
    const { times, lost } = await pingDuring(star, async () => {
      resetPeak(star.hub);
      const [startMs, cpuBefore] = [performance.now(), cpuSeconds()];
      await action();
      costs['Time, s'] = (performance.now() - startMs) / 1000;
      costs['CPU, s'] = cpuSeconds() - cpuBefore;
      costs['Peak, MB'] = peakBytes(star.hub) / 1e6;
      costs['Growth, MB'] = (peakBytes(star.hub) - bytesBefore) / 1e6;
    });
    return { costs, ping: { Pings: times.length, Lost: lost, '99th, ms': percentile99(times) } };
  });
}

/** Three rows of figures: a tenth of the size, the size, and the ratios of their costs. */
export async function measureCase(name, percent) {
  const { fullSize, prepare, isPerItem } = CASES[name];
  const sizes = [1000, 100].map((divisor) => Math.ceil((fullSize * percent) / divisor));
  const [tenth, full] = [await measureAt(prepare, sizes[0]), await measureAt(prepare, sizes[1])];
  const ratios = Object.entries(full.costs).map(([title, cost]) => [
    title,
    cost / tenth.costs[title],
  ]);
  // The first few also pay for compiling the code, so the two sizes are compared.
  const moreMb = full.costs['Peak, MB'] - tenth.costs['Peak, MB'];
  const each = isPerItem && { 'Each, kB': (1000 * moreMb) / (sizes[1] - sizes[0]) };
  return {
    [`${name}, ${sizes[0]}`]: { ...tenth.costs, ...tenth.ping },
    [`${name}, ${sizes[1]}`]: { ...full.costs, ...full.ping, ...each },
    [`${name}, ratio`]: Object.fromEntries(ratios),
  };
}
