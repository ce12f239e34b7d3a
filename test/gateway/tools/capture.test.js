import { existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { askAndStay } from '#gateway/daemon/control/client.js';
import { sortBlocks } from '#gateway/tools/pcap/capture-blocks.js';
import { ikeTunnel } from '../../network/support/ike.js';
import {
  createLine,
  espgate,
  manualPair,
  ping,
  startGateway,
  transfer,
} from '../../network/support/index.js';

const line = await createLine(t);
const { lab, a, g, p, b } = line;
const ike = { encap: 'udp', esp: 'aes128gcm16' };
const manual = manualPair(line, { esp: 'aes256-sha512', ah: 'sha256', inner: [6], outer: 6 });
const tunnelsOf = (side, start) => ({
  lab: ikeTunnel(line, side, { ...ike, start }),
  bundle: manual[side].tunnels.lab,
});
await startGateway(p, { tunnels: tunnelsOf('p', 'wait') });
const gateway = await startGateway(g, { tunnels: tunnelsOf('g', 'now') });
await gateway.until('up');

async function startCapture(...args) {
  const process = g.spawn(espgate('capture', ...args));
  await process.waitFor(/capturing/);
  return process;
}

async function replayed(file, ...keyFiles) {
  const output = lab.file('inner.pcap');
  await g.run(espgate('replay', file, ...keyFiles.flatMap((keys) => ['--sa', keys]), '-o', output));
  return (await g.run(['tcpdump', '-nr', output])).match(/echo (request|reply)/g).length;
}

t.test('tshark and replay decrypt a capture with its keys, across a rekey', async (t) => {
  const home = lab.file('wireshark');
  mkdirSync(home);
  const [file, keys, keyless] = [
    lab.file('lab.pcapng'),
    join(home, 'esp_sa'),
    lab.file('k.pcapng'),
  ];
  const [bundleFile, bundleKeys] = [lab.file('bundle.pcapng'), lab.file('bundle.keys')];
  const captures = await Promise.all([
    startCapture('lab', '-o', file, '--keys', keys),
    startCapture('lab', '-o', keyless),
    startCapture('bundle', '-o', bundleFile, '--keys', bundleKeys),
  ]);
  const before = await ping(a, b.address[4], { count: 2 });
  await gateway.ask('rekey', 'lab');
  const after = await ping(a, b.address[4], { count: 2 });
  const inBundle = await ping(a, b.address[6]);
  await gateway.until(({ packets_in }) => packets_in === before.sent + after.sent);
  for (const ended of await Promise.all(captures.map((each) => each.stop('SIGINT')))) {
    t.match(ended, { code: 0, stderr: /\d+ packets captured\n$/ });
  }

  const echoes = 2 * (before.sent + after.sent);
  const fields = ['frame.protocols', 'esp.icv_good', 'frame.packet_flags_direction', 'ip.src'];
  const [dissected, inner, innerOfBundle] = await Promise.all([
    g.run(
      [
        ...['tshark', '-nr', file, '-Tfields', ...fields.flatMap((field) => ['-e', field])],
        ...['-oesp.enable_encryption_decode:TRUE', '-oesp.enable_authentication_check:TRUE'],
      ],
      { env: { WIRESHARK_CONFIG_DIR: home } },
    ),
    replayed(file, keys),
    replayed(bundleFile, bundleKeys, `${bundleKeys}.xfrm`),
  ]);
  const count = (pattern) => dissected.match(pattern)?.length;
  t.equal(count(/:esp:ip:icmp\S*\t(1|True)\t0x0*2\t192.0.2.1,/g), echoes / 2);
  t.equal(count(/:esp:ip:icmp\S*\t(1|True)\t0x0*1\t198.51.100.1,/g), echoes / 2);
  t.ok(count(/isakmp\t\t0x0*1\t198.51.100.1$/gm) >= 2, 'the rekey itself is there');
  t.notMatch(dissected, 'ipv6', 'and no packet of the other tunnel');
  t.equal(inner, echoes);
  t.ok(innerOfBundle >= 2 * inBundle.received, 'AH has a key file of its own');

  for (const path of [file, keys, `${bundleKeys}.xfrm`])
    t.equal(statSync(path).mode & 0o777, 0o600);
  const secrets = readFileSync(keys, 'utf8').match(/(?<=0x)[\da-f]{40}/g);
  t.equal(secrets.length, 4);
  const elsewhere = [file, keyless].flatMap((path) =>
    ['hex', 'latin1'].map((as) => readFileSync(path, as)),
  );
  t.notOk(secrets.some((secret) => [...elsewhere, gateway.log].join().includes(secret)));
});

t.test('a reader that reads nothing loses packets, and stalls no traffic', async (t) => {
  const request = { command: 'capture', name: 'lab' };
  const { socket } = await askAndStay(g.path(gateway.socket), request);
  const { sent, received } = await transfer(a, b, b.address[4], { bytes: 12e6 });
  t.same(received, sent);
  const { pcapng, notes, rest } = sortBlocks(Buffer.concat(await socket.end().toArray()));
  t.ok(pcapng.length > 1e6 && pcapng.length < 10e6, 'what is held for it is bounded');
  t.equal(rest.length, 0);
  t.same([...new Set(notes.flatMap(Object.keys))], ['lost'], 'no keys leave the gateway unasked');
  t.ok(notes.some(({ lost }) => lost > 0));
});

t.test('a mistake overwrites nothing', async (t) => {
  const [output, precious] = [lab.file('none.pcapng'), lab.file('precious', 'mine')];
  const [unknown, existing] = await Promise.all([
    gateway.command('capture', 'lob', '-o', output),
    gateway.command('capture', 'lab', '-o', output, '--keys', precious),
  ]);
  t.match(unknown, { code: 1, stderr: /no tunnel named "lob"/ });
  t.match(existing, { code: 1, stderr: /exists/ });
  t.same([existsSync(output), readFileSync(precious, 'utf8')], [false, 'mine']);
  const keys = lab.file('unused.keys');
  const astray = await gateway.command('capture', 'lab', '-o', `${output}/x`, '--keys', keys);
  t.same([astray.code, existsSync(keys)], [1, false], 'and leaves no key file in the way');
});

t.test('captures are limited, and end with their tunnel', async (t) => {
  const open = () => askAndStay(g.path(gateway.socket), { command: 'capture', name: 'bundle' });
  const captures = [await open(), await open(), await open(), await open()];
  await t.rejects(open(), /4 captures are running/);
  gateway.rewrite({ tunnels: { lab: tunnelsOf('g', 'now').lab } });
  await gateway.ask('reload');
  for (const { socket } of captures) {
    t.same(sortBlocks(Buffer.concat(await socket.toArray())).notes, [{ lost: 0 }]);
  }
});

t.test('a capture on standard output is sound when the gateway stops under it', async (t) => {
  const command = espgate('capture', 'lab', '-o', '-').join(' ');
  const pipe = g.spawn(`set -o pipefail; ${command} | tcpdump -lnr -`);
  await pipe.waitFor(/capturing/);
  await ping(a, b.address[4]);
  await pipe.waitFor(/ESP\(spi/);
  await gateway.stop();
  t.match(await pipe.exited, { code: 1, stderr: /the gateway stopped/ });
  t.notMatch(pipe.stderr, 'truncated');
});
