// swanctl files made from a seed, loaded by strongSwan itself: what it reports, the secret that it
// signs with and the policy that it gives a packet must be those of the import.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parse } from 'yaml';
import { importStrongSwan } from '#config/import/index.js';
import { loadConfig } from '#config/load.js';
import { formatIdentity } from '#ipsec/pki/identity.js';
import { contains, formatSelector, prefixSelector } from '#ipsec/spd/selector.js';
import { seededRandom } from '../fuzz/support/mutate.js';
import { createLine, espgate, reaches, startGateway, until, writeConfig } from './support/index.js';
import { formatSettings, parseEvents } from './support/strongswan-text.js';
import { connection, startStrongSwan } from './support/strongswan.js';

const SEEDS = Number(process.env.SEEDS ?? 12);
const SOURCE = '10.7.0.1';
/** No two sums of prefix lengths are equal: strongSwan leaves a tie to chance. */
const LOCAL = ['10.7.0.0/16', '10.7.0.0/23'];
const REMOTE = ['10.8.0.0/14', '10.8.0.0/18', '10.8.0.0/22', '10.9.0.0/18', '10.9.0.0/26'];
const TRAFFIC = ['', '[udp]', '[udp/5000]'];
const TARGETS = ['10.8.0.1', '10.8.9.1', '10.9.0.1', '10.9.9.1', '10.10.0.1'];
const UDP = 17;

const line = await createLine(t);
const { lab, a, g, p, b } = line;
const [near, far] = [g.address[4], p.address[4]];

/** An identity, and patterns that do and do not fit it. */
function identities(n) {
  return [
    [`198.18.${n}.9`, `198.18.${n}.0/24`, `198.18.${n}.1-198.18.${n}.20`, '198.18.0.0/16', '*.9'],
    [`h${n}.a.test`, '*.a.test', `H${n}.A.TEST`, '*@a.test', '*.b.test'],
    [`u${n}@m.a.test`, '*@m.a.test', '*.a.test', '*@a.test'],
    [`O=Test, OU=x, CN=n${n}`, 'O=Test, OU=x, CN=*', 'O=Test, OU=*, CN=*', 'O=Test, CN=*'],
  ];
}

function generate(seed) {
  const below = seededRandom(seed);
  const pick = (list) => list[below(list.length)];
  const unused = LOCAL.flatMap((local) =>
    REMOTE.flatMap((remote) => TRAFFIC.map((traffic) => [local, remote + traffic])),
  );
  const child = () => {
    const [[local_ts, remote_ts]] = unused.splice(below(unused.length), 1);
    const limits = { rekey_time: pick([undefined, '20m', '7200']) };
    return { local_ts, remote_ts, ...limits, rekey_bytes: pick([undefined, '500M', '2g']) };
  };
  const [connections, owners] = [{}, [[]]];
  for (let n = 0; n < 3; n++) {
    const [[remote, ...patterns], local] = [pick(identities(n)), `us${n}.example`];
    const names = below(4) === 0 ? [`c${n}x`, `c${n}y`] : [`c${n}x`];
    connections[`c${n}`] = {
      ...{ local_addrs: near, remote_addrs: far, unique: pick([undefined, 'no', 'replace']) },
      ...{ rekey_time: pick([undefined, '90m', '1d']), dpd_delay: pick([undefined, '45s', '2m']) },
      ...{ local: { auth: 'psk', id: local }, remote: { auth: 'psk', id: remote } },
      children: Object.fromEntries(names.map((name) => [name, child()])),
    };
    for (let count = below(4); count > 0; count--) {
      const ids = [pick([remote, ...patterns, '%any']), ...pick([[], [], [local], ['*.example']])];
      owners.splice(below(owners.length + 1), 0, ids);
    }
  }
  const secrets = owners.map((ids, n) => [
    `ike-${seed}-${n}`,
    {
      ...Object.fromEntries(ids.map((id, m) => [`id-${m}`, id])),
      secret: `secret ${n} of ${seed}`,
    },
  ]);
  return { connections, secrets: Object.fromEntries(secrets) };
}

/** The other end, which knows only the secret that the import chose for each. */
function mirror({ connections }, tunnels) {
  const each = (make) => Object.fromEntries(Object.entries(connections).map(make));
  const children = { all: { local_ts: '10.8.0.0/14', remote_ts: LOCAL[0] } };
  return {
    connections: each(([name, { local, remote }]) => [
      name,
      { local: remote, remote: local, children },
    ]),
    secrets: each(([name, { local }]) => [
      `ike-${name}`,
      { id: local.id, secret: tunnels[name].psk },
    ]),
  };
}

function asListed({ name, local, remote, keying }) {
  const children = keying.children.map((child) => [
    child.name,
    {
      ...{ rekey_time: `${child.rekey.ms / 1000}`, rekey_bytes: `${child.rekey.bytes ?? 0}` },
      'local-ts': child.localSubnets.map(formatSelector),
      'remote-ts': child.remoteSubnets.map(formatSelector),
    },
  ]);
  return {
    [name]: {
      ...{ local_addrs: [local], remote_addrs: [remote], rekey_time: `${keying.rekeyMs / 1000}` },
      unique: keying.unique ? 'UNIQUE_REPLACE' : 'UNIQUE_NO',
      'local-1': { id: formatIdentity(keying.localId) },
      'remote-1': { id: formatIdentity(keying.remoteId) },
      children: Object.fromEntries(children),
    },
  };
}

function firstMatch({ tunnels }, target, port) {
  const packet = { ...prefixSelector(target), protocol: UDP, firstPort: port, lastPort: port };
  const children = tunnels.flatMap(({ keying }) => keying.children);
  return children.find(({ remoteSubnets }) => contains(remoteSubnets[0], packet))?.name;
}

async function childThatSends(daemon, target, port) {
  const counts = async () => {
    const children = (await daemon.sas()).flatMap((sa) => sa.children);
    return new Map(children.map((child) => [child.name, child['packets-out']]));
  };
  const before = await counts();
  await g.run(['bash', '-c', `echo > /dev/udp/${target}/${port}`]);
  const changed = async () => [...(await counts())].find(([name, n]) => n !== before.get(name));
  return (await until('a Child SA to send', changed))[0];
}

const peer = await startStrongSwan(p, {});

t.test('generated files', async (t) => {
  await g.ip(`address add ${SOURCE}/32 dev lo`);
  await p.ip(...TARGETS.map((target) => `address add ${target}/32 dev lo`));
  const original = await startStrongSwan(g, {});
  t.teardown(() => original.stop());
  let compared = 0;
  for (let seed = 1; seed <= SEEDS; seed++) {
    const settings = generate(seed);
    const file = lab.file('swanctl.conf', formatSettings(settings));
    const { yaml, losses } = importStrongSwan(file, [near]);
    const { config } = loadConfig(writeConfig(lab, yaml), {});
    await Promise.all([original.load(settings), peer.load(mirror(settings, parse(yaml).tunnels))]);
    const listed = Object.assign(
      {},
      ...parseEvents(await original.swanctl('--list-conns', '--pretty')),
    );
    t.equal(config.tunnels.length, Object.keys(listed).length);
    t.hasStrict(
      listed,
      Object.assign({}, ...config.tunnels.map(asListed)),
      `seed ${seed} as listed`,
    );

    for (const { keying } of config.tunnels) {
      for (const { name } of keying.children) {
        await t.resolves(original.initiate({ child: name }), `seed ${seed}: the secret of ${name}`);
      }
    }
    const isOrdered = !losses.some(({ problem }) => problem.includes('by its priority'));
    for (const target of isOrdered ? TARGETS : []) {
      for (const port of [5000, 6000]) {
        const expected = firstMatch(config, target, port);
        if (!expected) continue;
        t.equal(await childThatSends(original, target, port), expected, `to ${target}:${port}`);
        compared++;
      }
    }
    for (const { name } of config.tunnels) await original.terminate({ ike: name });
  }
  t.ok(compared > SEEDS * 4, `${compared} packets were compared`);
});

for (const [name, keys] of [
  [
    'default-proposals',
    { proposals: 'aes128-sha256-modp3072', child: { esp_proposals: 'aes192-sha256' } },
  ],
  ['childless', { childless: 'force' }],
  [
    'missing-groups',
    {
      proposals: 'aes256gcm16-prfsha256-ecp256bp',
      child: { esp_proposals: 'aes256gcm16-ecp256bp' },
    },
  ],
]) {
  t.test(`${name}, once imported, reaches a peer that takes nothing else`, async (t) => {
    const text = readFileSync(
      join(import.meta.dirname, '../fixtures/import', name, 'swanctl.conf'),
      'utf8',
    );
    const here = text.replaceAll('192.0.2.1', near).replaceAll('203.0.113.7', far);
    await peer.load({
      connections: { lab: connection(line, 'p', keys) },
      secrets: { ike: { secret: 'made up for this case 0123' } },
    });
    const gateway = await startGateway(
      g,
      await g.run(espgate('import', lab.file('swanctl.conf', here))),
    );
    t.ok(await reaches(a, b.address[4]));
    await gateway.stop();
  });
}
