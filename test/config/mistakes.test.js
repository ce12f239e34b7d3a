import t from 'tap';
import { loadConfig } from '#config/load.js';
import { CRYPTO, FILE, INTERFACE, LOG, SA, TUNNEL } from '#config/schema.js';
import { AUTH_KEY, OUT_KEY, combinedKeys, gateway, manual, tunnel, workspace } from './files.js';

const { directory, mistakes, onlyMistake, write } = workspace(t);

/** A file with one more key in a section, by the section's name. */
const WITH_KEY = {
  file: (key, value) => `${key}: ${value}\n${key === 'tunnels' ? '' : gateway()}`,
  log: (key, value) => WITH_KEY.file('log', `{ ${key}: ${value} }`),
  interface: (key, value) => WITH_KEY.file('interface', `{ ${key}: ${value} }`),
  crypto: (key, value) => WITH_KEY.file('crypto', `{ ${key}: ${value} }`),
  tunnel: (key, value) => gateway({ [key]: value }),
  sa: (key, value) => gateway({ manual: manual({ [key]: value }) }),
};

t.test('all mistakes come at once, in order, with file, line, cause and fix', async (t) => {
  const file = `log: { level: loud }
tunnels:
  lab:
    remot: 203.0.113.8
    local_subnets:
      - 10.1.0.0/24
      - 10.1.1.7/24
    esp: aes256gcm16
    esp: aes128
    manual:
      out: { spi: 7, key: ${OUT_KEY} }
`;
  t.strictSame(mistakes(file), [
    'gateway.yaml:1: log.level: this is not one of its values; use one of: error, warn, info, debug',
    'gateway.yaml:4: tunnels.lab: unknown key remot; did you mean remote?',
    'gateway.yaml:7: tunnels.lab.local_subnets: 10.1.1.7/24 has host bits set; write 10.1.1.0/24 for the network, or 10.1.1.7/32 for the one host',
    'gateway.yaml:9: this key is already set on line 8; remove or rename one',
    'gateway.yaml:10: tunnels.lab.manual: in is missing; add "in:" here',
    'gateway.yaml:11: tunnels.lab.manual.out.spi: this SPI is out of range; choose one from 0x100 (256) to 0xffffffff',
    'gateway.yaml:11: tunnels.lab.manual.out.key: aes256gcm16 needs 36 bytes (32 of key, 4 of salt), but this value has 16; generate one with: openssl rand -hex 36',
  ]);
});

t.test('no key is ignored', async (t) => {
  const schemas = {
    file: FILE,
    log: LOG,
    interface: INTERFACE,
    crypto: CRYPTO,
    tunnel: TUNNEL,
    sa: SA,
  };
  for (const [section, schema] of Object.entries(schemas)) {
    for (const key of Object.keys(schema.shape)) {
      t.match(
        mistakes(WITH_KEY[section](key, '[[1]]')).join('\n'),
        new RegExp(`[ .]${key}: `),
        key,
      );
    }
  }
});

// prettier-ignore
const WRONG_VALUES = [
  ['file', 'control', `/${'x'.repeat(107)}`, 'at most 107 bytes'],
  ['file', 'control', '"/a\\nb"', 'control character'],
  ['file', 'control', '', 'has no value'],
  ['file', 'tunnel', 'x', 'did you mean tunnels?'],
  ['file', '__proto__', 'x', `the keys here are: ${Object.keys(FILE.shape).join(', ')}`],
  ['file', 'metrics', '9464', 'write it like 127.0.0.1:9464'],
  ['file', 'metrics', '127.0.0.1:65536', 'not an address and a port'],
  ['file', 'mark', '0', 'not a firewall mark'],
  ['file', 'mark', '0x100000000', 'not a firewall mark'],
  ['file', 'mark', '0x4000', 'container networks use this mark'],
  ['file', 'policies', '[{ local: 10.1.0.1 }]', 'action is missing'],
  ['file', 'policies', '{ action: discard, local: 10.1.0.1, remote: "::/0" }', 'share no address family'],
  ['file', 'policies', '{ action: bypass, local: [] }', 'has no value'],
  ['file', 'defaults', '{ rekey: { child: soon } }', 'defaults.rekey.child: this is not a duration'],
  ['crypto', 'workers', '0', 'from 1 to 64'],
  ['crypto', 'pkcs11', '{ pin: 1234 }', 'module is missing'],
  ['interface', 'name', 'sixteen-letters0', 'up to 15'],
  ['interface', 'name', '"a; flush"', 'not allowed'],
  ['interface', 'name', 'lo', 'reserves'],
  ['interface', 'offload', 'maybe', 'neither true nor false'],
  ['crypto', 'drivers', 'opensll', 'some of: openssl, software'],
  ['crypto', 'drivers', '[auto, software]', 'auto alone'],
  ['tunnel', 'remote', undefined, 'remote is missing'],
  ['tunnel', 'remote', '203.0.113.256', '203.0.113.256 is not an IP address'],
  ['tunnel', 'remote', '203.0.113.010', 'not an IP address'],
  ['tunnel', 'remote', '0.0.0.0', 'an unspecified address'],
  ['tunnel', 'remote', 'ff02::1', 'a multicast address'],
  ['tunnel', 'remote', 'vpn.example.com', 'needs IKE'],
  ['tunnel', 'remote', 'any', 'needs IKE'],
  ['tunnel', 'Remote', '192.0.2.1', 'already set on line 3'],
  ['tunnel', 'local', '2001:db8::1', 'local is IPv6, but remote is IPv4'],
  ['tunnel', 'local', '203.0.113.8', 'same as local'],
  ['tunnel', 'local_subnets', '[]', 'has no value'],
  ['tunnel', 'local_subnets', 'fd00::/64', 'share no address family'],
  ['tunnel', 'local_subnets', '10.1.0.0/33', 'not 0 to 32'],
  ['tunnel', 'local_subnets', '10.1.0.0/', 'not 0 to 32'],
  ['tunnel', 'local_subnets', '10.1.0.9-10.1.0.5', 'runs backwards'],
  ['tunnel', 'local_subnets', '10.1.0.1[constructor]', 'protocol is unknown'],
  ['tunnel', 'local_subnets', '10.1.0.1[gre/1]', 'has no ports'],
  ['tunnel', 'local_subnets', '10.1.0.1[tcp/65536]', 'not a port'],
  ['tunnel', 'local_subnets', '[10.1.0.1[tcp/22]]', 'put quotes around'],
  ['tunnel', 'esp', 'aes128', 'has no integrity'],
  ['tunnel', 'esp', 'aes128gcm16-sha256', 'remove -sha256'],
  ['tunnel', 'esp', 'aes128-sha265', 'did you mean sha256?'],
  ['tunnel', 'esp', 'aes128-aes256-sha256', 'exactly one cipher'],
  ['tunnel', 'esp', 'aes128-sha256, aes128-sha1', 'no choice of proposals'],
  ['tunnel', 'esp', 'aes128-sha256-x25519', 'needs IKE'],
  ['tunnel', 'esp', 'aes128-sha256-esn-noesn', 'choice of ESN'],
  ['tunnel', 'esp', 'default', 'no choice of proposals'],
  ['tunnel', 'ah', 'aes128-sha256', 'no cipher'],
  ['tunnel', 'manual', undefined, 'the tunnel has no keys'],
  ['tunnel', 'start', 'now', 'this is for IKE'],
  ['sa', 'cpi', '0x1234', 'ipcomp: true'],
  ['sa', 'ah', '{ spi: 0x2001 }', 'ah: sha256'],
  ['tunnel', 'replay_window', '31', 'from 32 to'],
  ['tunnel', 'path_mtu', '1e3', 'from 576 to 65535'],
  ['sa', 'spi', '0xff', 'out of range'],
  ['sa', 'spi', '0x100000000', 'out of range'],
  ['sa', 'spi', '00001001', 'write hex with 0x'],
  ['sa', 'key', undefined, 'key is missing, and aes128 needs 16 bytes'],
  ['sa', 'key', '""', 'this value has 0'],
  ['sa', 'key', OUT_KEY.slice(1), 'odd number of hex digits (31)'],
  ['sa', 'key', `${OUT_KEY}zz`, 'not hex'],
  ['sa', 'key', '{}', 'one source'],
  ['sa', 'key', '{ file: a, env: B }', 'one source'],
  ['sa', 'key', '{ fiel: a }', 'did you mean file?'],
  ['sa', 'key', '{ file: absent.key }', 'absent.key does not exist'],
  ['sa', 'key', '{ file: . }', 'is a directory'],
  ['sa', 'key', '{ env: UNSET_KEY }', 'UNSET_KEY is empty or not set'],
  ['sa', 'key', '{ base64: "AAECAwQFBgcICQoL!DA0ODw==" }', 'not base64'],
  ['sa', 'auth_key', OUT_KEY, 'sha256 needs 32 bytes, but this value has 16'],
];

t.test('a wrong value is one mistake that says why', async (t) => {
  for (const [section, key, value, expected] of WRONG_VALUES) {
    const file = key === 'tunnel' ? 'tunnel: x' : WITH_KEY[section](key, value);
    t.match(onlyMistake(file), expected, `${key}: ${value}`);
  }
});

t.test('keys that contradict each other', async (t) => {
  const key = `${OUT_KEY}00000001`;
  const gcm = (keys) => gateway({ esp: 'aes128gcm16', manual: keys });
  t.match(onlyMistake(gcm(combinedKeys(key, `0x${key.toUpperCase()}`))), 'the same key');
  t.match(onlyMistake(gcm(combinedKeys(`${key}, AUTH_KEY: 00`))), 'takes no auth_key');
  t.match(
    onlyMistake(gateway({ esp: 'aes128-sha256-esn', replay_window: 'off' })),
    'needs a replay window',
  );
  const ah = { ah: `{ spi: 0x2001, auth_key: ${AUTH_KEY} }` };
  const both = { esp: 'aes128-sha256', ah: 'sha256', manual: manual(ah, ah) };
  t.match(onlyMistake(gateway({ ...both, encap: 'udp' })), 'AH cannot travel in UDP');
  t.match(onlyMistake(gateway({ ...both, ah: 'sha256-esn' })), 'must agree on ESN');
  t.match(onlyMistake(gateway({ ...both, manual: manual(ah) })), 'manual.in: ah is missing');
  t.match(
    onlyMistake(gateway({ ah: 'sha256', manual: manual({ key: undefined }) })),
    'in.key: nothing uses this',
  );
  t.match(onlyMistake(gateway({ remote: '2001:db8::1', path_mtu: 1279 })), 'use 1280 or more');
  t.match(onlyMistake(gateway({ remote: '2001:db8::1', local_subnets: undefined })), 'family');
});

t.test('an SPI is unique at its receiver', async (t) => {
  const two = (keys) => gateway() + tunnel(keys, 'second');
  const otherIn = manual({}, { spi: '0x2002' });
  t.match(
    onlyMistake(two({ remote: '192.0.2.9' })),
    'second.manual.in.spi: this gateway already receives SPI 0x1002, by tunnels.lab.manual.in.spi (gateway.yaml:8)',
  );
  t.match(onlyMistake(two({ manual: otherIn })), '203.0.113.8 already receives SPI 0x1001');
  t.strictSame(mistakes(two({ remote: '192.0.2.9', manual: otherIn })), []);
});

t.test('a tunnel name cannot carry commands or escapes', async (t) => {
  for (const name of ['"a\\nflush ruleset"', '"\\e[2J"', '-x', 'a/b', 'x'.repeat(65)]) {
    t.match(onlyMistake(`tunnels:\n${tunnel({}, name)}`), /^gateway.yaml:2: tunnels: this name/);
  }
});

t.test('files that are not a configuration', async (t) => {
  t.match(onlyMistake(''), 'tunnels is missing');
  t.match(onlyMistake('conn lab'), 'must be a mapping');
  t.match(onlyMistake(Buffer.from([0x7f, 0x45, 0x4c, 0, 0])), 'not a text file');
  t.match(onlyMistake('tunnels:\n  - remote: 192.0.2.1'), 'must map names to tunnels');
  t.match(mistakes('tunnels:\n\tlab: {}')[0], ':2: this line is indented with a tab');
  t.match(onlyMistake(`${gateway()}---\nlog: {}`), ':9: a second YAML document');
  t.match(
    onlyMistake(`\`\`\`yaml\n${gateway()}\`\`\`\n`),
    ':1: this line is a Markdown code fence',
  );
  t.match(
    onlyMistake(gateway().replace('remote: ', 'remote:\u00a0')),
    ':3: this line has a no-break',
  );
  t.match(onlyMistake('log: !custom x'), 'as a tag');
  t.match(onlyMistake('log: &a { level: *a }'), 'no anchor matches');
  t.throws(() => loadConfig(`${directory}/absent`, {}), /absent: the file does not exist/);
});

t.test('limits', async (t) => {
  const levels = Array.from({ length: 30 }, (_, n) => `k${n + 1}: &a${n + 1} [*a${n}, *a${n}]`);
  t.match(onlyMistake(`k0: &a0 x\n${levels.join('\n')}`), 'aliases expand to more than');
  t.match(onlyMistake(`log: ${'['.repeat(1e6)}`), 'nested more than 64 deep');
  t.match(onlyMistake('- '.repeat(1e6)), 'nested more than 64 deep');
  t.throws(() => loadConfig('/dev/zero', {}), /larger than 16384 KiB/);
  write('huge.key', '0'.repeat(65537));
  t.match(onlyMistake(WITH_KEY.sa('key', '{ file: huge.key }')), 'larger than 64 KiB');
});

t.test('a file with inline keys that others can read draws one warning', async (t) => {
  const { warnings } = loadConfig(write('open.yaml', gateway(), 0o644), {});
  t.equal(warnings.filter(({ problem }) => /open.yaml holds a secret/.test(problem)).length, 1);
});

t.test('padding that compression would undo draws a warning', async (t) => {
  const { warnings } = workspace(t);
  const about = (keys) => warnings(gateway(keys)).filter((line) => line.includes('tfc_padding'));
  t.match(about({ tfc_padding: 'mtu', ipcomp: true }), [/ipcomp: tfc_padding has no effect/]);
  t.same(about({ tfc_padding: 'mtu' }), []);
});
