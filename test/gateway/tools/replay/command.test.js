import { execFileSync, spawnSync } from 'node:child_process';
import { readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { pcap, readPcap } from './support/pcap.js';
import { ESPGATE, espgateReplay, hex, play, ROOT, scratchFile, trace } from './support/traces.js';

const gcm = trace('esp-tunnel-v4-gcm128-16');
const other = trace('ah-tunnel-v4-sha1');
const mixed = scratchFile(pcap([...gcm.wire, other.wire[0]]));

t.test('it writes the packets, lists the frames and sums up', async (t) => {
  const output = scratchFile();
  const { status, stdout } = espgateReplay([mixed, '--sa', gcm.saPath, '-o', output, '--list']);
  t.equal(status, 0);
  t.same(hex(readPcap(output)), hex(gcm.plain));
  t.equal(statSync(output).mode & 0o777, 0o600);
  t.same(stdout.split('\n').slice(11), [
    '12  ok  esp 0xe2f9fc9e 192.0.2.1 > 192.0.2.2 seq 12',
    '13  unknown_spi  ah 0xeae4dfdf 192.0.2.1 > 192.0.2.2 seq 1  (no SA has this SPI)',
    'esp 0xe2f9fc9e 192.0.2.1 > 192.0.2.2  aes128gcm16: 12 packets passed',
    'ah 0xeae4dfdf 192.0.2.1 > 192.0.2.2  unknown SPI: 1 packet (no SA has this SPI)',
    '13 frames in (12 ok, 1 unknown_spi), 12 packets out',
    '',
  ]);
});

t.test('JSON is one document, and --strict fails for an unknown SPI', async (t) => {
  const { status, stdout } = espgateReplay([
    mixed,
    '--sa',
    gcm.saPath,
    '--json',
    '--list',
    '--strict',
  ]);
  const { list, ok, verdicts } = JSON.parse(stdout);
  t.same([status, ok, list.length, verdicts], [1, false, 13, { ok: 12, unknown_spi: 1 }]);
  t.match(list[0], { frame: 1, verdict: 'ok', bytes: gcm.plain[0].length, sas: [{ sequence: 1 }] });
});

t.test('it works between two pipes, with several key files', async (t) => {
  const args = ['-', '--sa', gcm.saPath, '--sa', other.saPath, '-o', '-'];
  const { status, bytes, stderr } = espgateReplay(args, gzipSync(readFileSync(mixed)));
  t.same([status, hex(readPcap(bytes))], [0, hex([...gcm.plain, other.plain[0]])]);
  t.match(stderr, '13 packets out');
});

t.test('it refuses wrong usage, and to overwrite its input', async (t) => {
  t.equal(espgateReplay([mixed, '--sa', gcm.saPath, '--replay-window', '-1']).status, 2);
  t.match(espgateReplay([mixed, '--sa', gcm.saPath, '-o', mixed]), {
    status: 1,
    stderr: /overwrite/,
  });
  t.equal(readPcap(mixed).length, 13);
});

t.test('a terminal sees progress', async (t) => {
  const command = [process.execPath, ESPGATE, 'replay', mixed, '--sa', gcm.saPath];
  const quoted = command.map((word) => `'${word}'`).join(' ');
  t.match(execFileSync('script', ['-qec', quoted, '/dev/null']).toString(), 'read 0.0 MB (100%)');
});

t.test('tshark verifies and decrypts what --outbound makes', async (t) => {
  const CBC = 'AES-CBC [RFC3602]';
  const cases = Object.entries({
    'esp-tunnel-v4-gcm256-16-udp-natport': ['AES-GCM with 16 octet ICV [RFC4106]', 'NULL'],
    'esp-transport-v6-cbc128-sha1-udp': [CBC, 'HMAC-SHA-1-96 [RFC2404]'],
    'esp-tunnel-v4-cbc256-sha256-tfc': [CBC, 'HMAC-SHA-256-128 [RFC4868]'],
    'esp-transport-v4-3des-sha1-options': ['TripleDES-CBC [RFC2451]', 'HMAC-SHA-1-96 [RFC2404]'],
    'ipcomp-esp-tunnel-v6-cbc256-sha256-mixed': [CBC, 'HMAC-SHA-256-128 [RFC4868]'],
  });
  const settings = ['esp.enable_encryption_decode:TRUE', 'esp.enable_authentication_check:TRUE'];
  const sent = [];
  for (const [name, [cipher, mac]] of cases) {
    const { plain, dump, dst, spi, key, authKey = '' } = trace(name);
    sent.push(...(await play(plain, dump, { outbound: true })).output);
    const cells = [dst.includes(':') ? 'IPv6' : 'IPv4', '*', '*', spi, cipher, key, mac, authKey];
    settings.push(`uat:esp_sa:${cells.map((cell) => `"${cell}"`).join(',')}`);
  }
  const fields = ['esp.icv_good', 'udp.checksum.status', 'frame.protocols'];
  const args = [
    ...['-n', '-r', scratchFile(pcap(sent)), '-T', 'fields', '-o', 'udp.check_checksum:TRUE'],
    ...settings.flatMap((setting) => ['-o', setting]),
    ...fields.flatMap((field) => ['-e', field]),
  ];
  const rows = execFileSync('tshark', args, { stdio: 'pipe' }).toString().trimEnd().split('\n');
  const good = /^(1|True)\t[13,]*\t.*:esp:.*\b(icmp|icmpv6|udp|tcp)\b/;
  t.same([rows.length, rows.filter((one) => !good.test(one))], [60, []]);
  t.match(rows[12], /\t1\traw:ipv6:udp/, 'UDP over IPv6 has its checksum');
  t.ok(rows.some((one) => one.includes(':ipcomp:')));
});

t.test(
  '--outbound makes the very ESP and AH that Linux did, where no IV is involved',
  async (t) => {
    for (const name of ['esp-transport-v6-null-sha256-exthdrs', 'ah-transport-v4-sha256-options']) {
      const { plain, wire, dump } = trace(name);
      t.same(hex((await play(plain, dump, { outbound: true })).output), hex(wire), name);
    }
  },
);

t.test('--outbound sends only what an SA selects, and needs whole keys', async (t) => {
  const { plain, dump, spi, dst, key } = trace('esp-transport-v4-cbc256-sha512');
  const packets = [...plain, ...gcm.plain];
  t.match(await play(packets, dump, { outbound: true }), {
    ok: true,
    verdicts: { ok: 12, no_policy: 12 },
  });
  t.notOk((await play(packets, dump, { outbound: true, strict: true })).ok);
  const secret = `${spi}@${dst} aes256-cbc-hmac96:${key}`;
  await t.rejects(play(plain, secret, { outbound: true }), /cannot send/);
});

t.test('the example in the documentation runs in a project of its own', async (t) => {
  const [, example] = /```js\n([^]*?)```/.exec(
    readFileSync(join(ROOT, 'docs/guides/replay.md'), 'utf8'),
  );
  const cwd = t.testdir({
    'check.mjs': example,
    'package.json': '{}',
    'wire.pcap': readFileSync(gcm.wirePath),
    'keys.txt': gcm.dump,
    node_modules: { espgate: t.fixture('symlink', ROOT) },
  });
  const run = spawnSync(process.execPath, ['check.mjs'], { cwd, encoding: 'utf8' });
  t.same([run.status, run.stderr], [0, '']);
  t.equal(run.stdout, '192.0.2.1 > 192.0.2.2: 12 packets\n');
});
