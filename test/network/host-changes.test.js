// Large plans, and plans applied as changes to the one before, on a real kernel.
import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { addressToBytes } from '#ipsec/ip/address.js';
import { scattered } from '../support/host-setup.js';
import {
  applyCommand,
  deviceFor,
  guardCounters,
  guardTables,
  sendDatagram,
  withTool,
} from './support/host.js';
import { capture, createLine, reaches, until } from './support/index.js';

const SEND_RAW = fileURLToPath(new URL('support/programs/send-raw.js', import.meta.url));
const LAN = '10.1.0.0/24';
const FROM_A = 'from 10.1.0.2 iif to-a';

const hub = (remotes) => ({ policies: remotes.map((remote) => ['protect', LAN, remote]) });

/** The guard and the routing, without the numbers and the order that depend on their history. */
async function contentOf(node) {
  const text = await node.run('nft --stateless list ruleset; ip rule; ip route show table all');
  const lines = text
    .replace(/,\n\s+/g, ', ')
    .replace(/espgate_\d+|45\d{7}|proto 15\d|\b[23](?=\d{3}\b)/g, '')
    .split('\n');
  return lines
    .map((line) =>
      line
        .split(/[\s,]+/)
        .sort()
        .join(' '),
    )
    .sort();
}

t.jobs = 2;

t.test('many subnets on both sides are routed and guarded, in both families', async (t) => {
  const { lab, a, g, m } = await createLine(t);
  await Promise.all([4, 6].map((family) => reaches(a, g.address[family])));
  const sixes = (first) => Array.from({ length: 30 }, (_, n) => `${first}:${2 * n}::/64`);
  const lans = [...scattered(12, 150), LAN, ...sixes('fd77'), `${a.address[6]}/64`];
  const open = [...scattered(13, 30), '14.0.0.9/32'];
  const policies = [
    ['bypass', lans, open],
    ['protect', lans, [...scattered(11, 150), '12.0.0.0/6', ...sixes('fd88')]],
  ];
  await g.run(applyCommand(lab, { policies }));
  const inside = ['11.0.4.1', '11.2.84.255', '12.0.1.1', '13.0.1.1', '15.255.255.255'];
  const outside = ['11.0.5.1', '12.0.4.1', '13.0.4.1', '14.0.0.9', '16.0.0.0'];
  const devices = (list) => Promise.all(list.map((to) => deviceFor(g, `${to} ${FROM_A}`)));
  t.same(await devices(inside), Array(5).fill('esp0'));
  t.same(await devices(outside), Array(5).fill('to-m'));
  t.equal(await deviceFor(g, '11.0.4.1 from 12.0.1.1 iif to-a'), 'to-m', 'from another source');

  await g.run('for family in -4 -6; do ip $family rule flush protocol 151; done');
  const wire = await capture(m, 'to-g', { filter: 'udp port 9' });
  for (const to of [...inside, 'fd88:58::1', ...outside, 'fd88:59::1']) await sendDatagram(a, to);
  await until('the others', () => wire.frames().length > outside.length);
  await wire.stop();
  const seen = (await wire.lines()).map((line) => /> (\S+)\.9:/.exec(line)[1]);
  t.same(seen.sort(), [...outside, 'fd88:59::1'], 'without routes only the others leave');
  t.match(await guardCounters(g), { cleartext_out: 6 });

  const hex = (address) => Buffer.from(addressToBytes(address)).toString('hex');
  const errorAbout = (to) => `03030000000000004500001c0000400040110000${hex('11.0.4.1')}${hex(to)}`;
  const send = (to) => g.attempt([process.execPath, SEND_RAW, 1, '11.0.4.1', errorAbout(to)]);
  await send('12.0.5.1');
  t.match(await guardCounters(g), { cleartext_out: 6 }, 'an error about other traffic leaves');
  for (const to of ['12.2.84.1', '10.1.0.2']) await send(to);
  t.match(await guardCounters(g), { cleartext_out: 8 }, 'one about protected traffic does not');
});

t.test('changes touch little, and end where a fresh start would', async (t) => {
  const { lab, g } = await createLine(t);
  const log = lab.file('nft.log');
  const { wrapper } = await withTool(g, 'nft', `echo "$1" >>${log}`);
  const fars = scattered(11, 1000);
  const many = ['protect', scattered(12, 20), scattered(13, 20)];
  const more = ['protect', scattered(12, 20), [...scattered(13, 21), '12.0.0.0/16']];
  const steps = [
    [...hub(fars).policies, many],
    [...hub(fars.slice(1)).policies, many],
    [...hub([...fars.slice(1), '10.2.0.0/16']).policies, more],
    [...hub(fars.with(500, '10.3.0.0/24')).policies, ['protect', 'fd01::/64', 'fd02::/64']],
  ].map((policies) => ({ policies }));
  steps[1].before = `: >${log}`;
  await g.run([...wrapper, ...applyCommand(lab, ...steps)]);
  t.same(await guardTables(g), ['espgate_1']);
  const elements = readFileSync(log, 'utf8').match(/^\w+ element .* 11\..*/gm);
  t.same(
    elements.map((line) => line.replace(/ inet .*{/, ' {')),
    [
      `delete element { 10.1.0.0 . 11.0.0.0 }`,
      `add element { 10.1.0.0 . 11.0.0.0, 10.1.0.0 . 10.3.0.0 }`,
      `delete element { 10.1.0.0 . 11.7.208.0 }`,
    ],
  );
  t.ok(readFileSync(log, 'utf8').match(/\b11\.\d/g).length < 300, 'nor do rules name many others');

  const changed = await contentOf(g);
  await g.run(applyCommand(lab, steps.at(-1)));
  t.same(changed, await contentOf(g));
});

t.test('a change that fails leaves both plans guarded', async (t) => {
  const { lab, a, g } = await createLine(t);
  const fars = scattered(11, 10);
  const broken = lab.file('broken');
  const { wrapper } = await withTool(g, 'ip', `[ -e ${broken} -a "$2" = -batch ] && exit 1`);
  const before = `touch ${broken}`;
  const command = applyCommand(lab, hub(fars.slice(1)), { ...hub(fars.slice(0, -1)), before });
  t.match(await g.attempt([...wrapper, ...command]), { code: 1, stderr: /ip failed/ });
  t.same(await guardTables(g), ['espgate_1']);
  await g.ip('rule flush protocol 151');
  await reaches(a, g.address[4]);
  for (const to of ['11.0.0.1', '11.0.36.1']) await sendDatagram(a, to);
  t.match(await guardCounters(g), { cleartext_out: 2 });
});

t.test('what could let something pass, or was tampered with, is made anew', async (t) => {
  const { lab, g } = await createLine(t);
  const fars = scattered(11, 10);
  const bypassing = (count) => ({
    policies: [['bypass', LAN, fars.slice(0, count)], ...hub(fars).policies],
  });
  await g.run(applyCommand(lab, bypassing(5), bypassing(6)));
  t.same(await guardTables(g), ['espgate_2'], 'a wider bypass');

  const before = `nft 'add table inet espgate_3 { flags dormant; }'
    ip route flush table all protocol 151`;
  await g.run(applyCommand(lab, hub(fars), { ...hub(fars.slice(1)), before }));
  t.same(await guardTables(g), ['espgate_4'], 'a guard that was switched off');
  t.equal(await deviceFor(g, `11.0.4.1 ${FROM_A}`), 'esp0', 'and lost routes');
});
