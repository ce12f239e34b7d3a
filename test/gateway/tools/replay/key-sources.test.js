// Keys from charon's log, setkey and FortiOS, and the ciphers that only old captures have.
import { gzipSync } from 'node:zlib';
import t from 'tap';
import { replay } from 'espgate/replay';
import { pcap, pcapng } from './support/pcap.js';
import { newSa, plainPackets, tunnel } from './support/sas.js';
import { fixture, hex, play, scratchFile, trace } from './support/traces.js';

const text = (name) => fixture(`key-sources/${name}`).toString();
const [wire, handshake] = ['wire', 'charon'].map((name) => fixture(`key-sources/${name}.pcap`));
const log = text('charon.log');
const protocols = ({ ok, output }) => ok && output.map((packet) => packet[9]);
const eachLine = (change, source = log) => source.trimEnd().split('\n').map(change).join('\n');

t.test('setkey and a FortiGate give three pings', async (t) => {
  for (const keys of ['setkey-D.txt', 'fortigate.txt'].map(text)) {
    const wrapped = keys.replace(/(38393a3b|34353637) ?/g, '$1\n');
    for (const form of [keys, `fw # show\r\n\r\n${keys.replaceAll('\n', '\r\n')}fw # `, wrapped]) {
      t.same(protocols(await play(wire, form)), [1, 1, 1]);
    }
    await t.rejects(play(wire, keys.replace(/0c0d0e0f/, '0c')), /:\d+: .*(has 13|part of it)/);
  }
});

t.test("a terminal's log gives the same", async (t) => {
  const prefixes = [
    '[2024-01-02 10:11:12.123] ',
    '[Tue Jan 02 10:11:12.123 2024] ',
    '--More--          ',
    ' --More-- \b\b\b\b   \b\b\b\b',
    '\u001B[7m--More--(42%)\u001B[27m\u001B[K',
  ];
  for (const keys of ['setkey-D.txt', 'fortigate.txt'].map(text)) {
    for (const prefix of prefixes) {
      const form = eachLine((line) => prefix + line, keys);
      t.same(protocols(await play(wire, form)), [1, 1, 1], JSON.stringify(prefix));
    }
  }
});

t.test('a file that is not text is called what it is', async (t) => {
  const withKeys = (bytes) => replay({ capture: wire, sa: scratchFile(bytes) });
  await t.rejects(withKeys(gzipSync(log)), /is compressed/);
  for (const capture of [wire, pcapng([])]) await t.rejects(withKeys(capture), /is a capture/);
});

const words = (key) => key.slice(2).replace(/.{8}/g, ' $&');
const setkey = ({ src, dst, spi, key, authKey }, kind, cipher, mac) => `${src} ${dst}
\t${kind} mode=any spi=${Number(spi)}(${spi}) reqid=0(0x00000000)
${cipher ? `\tE: ${cipher} ${words(key)}\n` : ''}${mac ? `\tA: ${mac} ${words(authKey)}\n` : ''}\
\tseq=0x00000000 replay=4 flags=0x00000000 state=mature
\tsadb_seq=1 pid=1 refcnt=1
${dst} ${src}
\tesp mode=tunnel spi=9(0x00000009) reqid=0(0x00000000)
\tseq=0x00000000 replay=0 flags=0x00000000 state=larval\n`;

const sized = (key = '0x') => `key=${key.length / 2 - 1} ${key.slice(2)}`;
const fortigate = (
  { src, dst, spi, key, authKey },
  cipher,
  mac,
) => `name=a ver=2 ${dst}:0->${src}:4500
  dec: spi=${spi.slice(2)} esp=${cipher} ${sized(key)}
       ah=${mac} ${sized(authKey)}
  dec:pkts/bytes=1/2, enc:pkts/bytes=3/4\n`;

function dump(name, key = '0x') {
  const rows =
    key
      .slice(2)
      .toUpperCase()
      .match(/.{1,32}/g) ?? [];
  const row = (digits, index) =>
    `${`${16 * index}`.padStart(4)}: ${digits.replace(/../g, '$& ').padEnd(48)} AB CD`;
  return rows.length > 0
    ? [`${name} key => ${key.length / 2 - 1} bytes @ 0x7f00`, ...rows.map(row)]
    : [];
}

const charon = ({ src, dst, spi, key, authKey }, kind, cipher, mac) =>
  [
    cipher && `  using ${cipher} for encryption`,
    mac && `  using ${mac} for integrity`,
    ...dump('encryption responder', key),
    ...dump('integrity responder', authKey),
    `adding inbound ${kind} SA`,
    `  SPI ${spi}, src ${src} dst ${dst}`,
  ]
    .filter(Boolean)
    .map((line) => `07[CHD] ${line}\n`)
    .join('');

t.test("each format's names for algorithms open what Linux sent", async (t) => {
  const cases = [
    ['esp-tunnel-v4-3des-md5', setkey, 'esp', '3des-cbc', 'hmac-md5'],
    ['esp-tunnel-v4-cbc128-sha256-96', setkey, 'esp', 'rijndael-cbc', 'hmac-sha256'],
    ['esp-tunnel-v6-gcm256-16', setkey, 'esp', 'aes-gcm-16'],
    ['esp-transport-v4-cbc128-xcbc', setkey, 'esp', 'aes-cbc', 'aes-xcbc-mac'],
    ['ah-tunnel-v6-sha512-esnwrap', setkey, 'ah', undefined, 'hmac-sha2-512'],
    ['esp-tunnel-v6-gcm256-16', fortigate, 'aes-gcm', 'null'],
    ['esp-tunnel-6in4-chacha', fortigate, 'chacha20poly1305', 'null'],
    ['esp-tunnel-v6-cbc192-sha384', fortigate, 'aes', 'sha384'],
    ['ah-tunnel-v4-sha1', charon, 'AH', undefined, 'HMAC_SHA1_96'],
    ['esp-tunnel-v4-gcm128-16-esnwrap', charon, 'ESP', 'AES_GCM_16'],
    ['esp-tunnel-v4-ccm128-8', charon, 'ESP', 'AES_CCM_8'],
    ['esp-tunnel-v4-gmac128', charon, 'ESP', 'NULL_AES_GMAC'],
    ['esp-tunnel-v4-ctr128-sha256', charon, 'ESP', 'AES_CTR', 'HMAC_SHA2_256_128'],
  ];
  for (const [name, format, ...names] of cases) {
    const recorded = trace(name);
    const { failures, output } = await play(recorded.wire, format(recorded, ...names));
    t.same([failures, hex(output)], [[], hex(recorded.plain)], `${format.name}: ${name}`);
  }
});

t.test("charon's log gives four packets, however it was written", async (t) => {
  const other = (line) =>
    line
      .replace(/(?<=\d: )\w\w/, '00')
      .replace('SPI 0x', 'SPI 0x0')
      .replace(/.(?=, src)/, '');
  const forms = {
    plain: log,
    CRLF: log.replaceAll('\n', '\r\n'),
    syslog: eachLine((line) => `Dec 25 17:18:01 gw charon[812]: ${line}`),
    'times, levels and names': eachLine((line) => `17:18:01.5 ${line.replace('] ', '4] <t|1> ')}`),
    journal: eachLine((line) =>
      line.slice(8).replace(/^(?! +\d+: )/, 'Dec 25 17:18:01 gw charon-systemd[812]: '),
    ),
    rsyslog: log.replace(/\n\d\d\[\w+\] (?= +\d+: )/g, '#012'),
    JSON: eachLine(
      (line) =>
        JSON.stringify({
          thread: Number(line.slice(0, 2)),
          msg: line.slice(8).replaceAll('\0', '\n'),
        }),
      log.replace(/\n\d\d\[\w+\] (?= +\d+: )/g, '\0'),
    ),
    Docker: eachLine((line) => JSON.stringify({ log: `${line}\n` }).replaceAll('>', '\\u003e')),
    'two threads': eachLine((line) => `${line}\n9${other(line)}`),
    'two daemons': eachLine((line) => `charon[1]: ${line}\ncharon[2]: ${other(line)}`),
    'nothing of ENC or CFG': log.replace(/.*\[(ENC|CFG)\].*\n/g, ''),
  };
  for (const [name, form] of Object.entries(forms)) {
    const result = await play(handshake, form, { ike: true });
    const notes = result.ike.messages.map(({ note }) => note).join('');
    t.same([protocols(result), result.warnings, notes], [[1, 1, 1, 1], [], ''], name);
  }
});

t.test('a log that lacks keys says why', async (t) => {
  await t.rejects(play(handshake, log.slice(0, log.indexOf('16[NET]'))), /shows no keys.*chd = 4/);
  for (const row of [/.*16: 42 8A AB.*\n/, /.*16: 8F 70 A7.*\n/]) {
    const { warnings, packets } = await play(handshake, log.replace(row, ''));
    t.match([warnings, packets], [[/a part of this key is missing/], 2]);
  }
});

t.test('DES is read, and Blowfish refused', async (t) => {
  const old = (name) =>
    play(...['pcap', 'esp_sa'].map((end) => fixture(`old-ciphers/${name}.${end}`)));
  const des = await old('des');
  t.same([protocols(des), des.sas[0].algorithm], [[1, 1, 1], 'des-sha256']);
  await t.rejects(old('blowfish'), /this cipher is not supported/);
});

t.test('among many SAs with one SPI, each packet finds its own', async (t) => {
  const [packet] = plainPackets(1);
  const host = (index) => `10.9.${index >> 8}.${index & 255}`;
  const sas = Array.from({ length: 600 }, (_, index) =>
    newSa('aes128gcm16', index % 2 === 0 ? { from: host(index) } : { to: host(index) }),
  );
  const row = ({ from, to, key }) =>
    `IPv4,${from},${to},0x1001,AES-GCM with 16 octet ICV,0x${key.toString('hex')},NULL,`;
  const capture = pcap(sas.map((sa) => tunnel(sa, packet, 1)));
  t.same((await play(capture, sas.map(row).join('\n'))).verdicts, { ok: 600 });
});
