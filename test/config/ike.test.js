import t from 'tap';
import { changeBetween } from '#config/model.js';
import { formatTransform } from '#ipsec/ike/message/transforms.js';
import { DEFAULT_ESP_PROPOSALS, DEFAULT_IKE_PROPOSALS } from '#ipsec/ike/negotiation/proposals.js';
import { describeIdentity } from '#ipsec/pki/identity.js';
import { formatSelector } from '#ipsec/spd/selector.js';
import { ikeGateway, PSK, workspace } from './files.js';

const { load, loadKeying, onlyMistake, warnings, write } = workspace(t);
const loadTunnel = (keys) => load(ikeGateway(keys)).config.tunnels[0];
const spell = (proposals) =>
  proposals.map(({ transforms }) => transforms.map(formatTransform).join('-')).join();
const NO_SUBNETS = { local_subnets: undefined, remote_subnets: undefined };

t.test('defaults', async (t) => {
  const keying = loadKeying(NO_SUBNETS);
  t.hasStrict(keying, {
    localId: undefined,
    remoteId: { type: 1, data: Buffer.from([203, 0, 113, 8]) },
    credentials: { kind: 'psk', secret: Buffer.from(PSK) },
    encap: 'auto',
    rekeyMs: 14_400_000,
    lifetimeMs: 18_000_000,
    liveness: { intervalMs: 10_000, timeoutMs: 30_000 },
  });
  t.equal(keying.proposals, DEFAULT_IKE_PROPOSALS);
  t.strictSame(keying.children, [
    {
      name: 'lab',
      proposals: DEFAULT_ESP_PROPOSALS,
      mode: 'tunnel',
      localSubnets: undefined,
      remoteSubnets: undefined,
      ipcomp: false,
      selectors: 'auto',
      start: 'now',
      rekey: { ms: 3_000_000 },
      lifetime: { ms: 3_600_000 },
      replayWindow: 1024,
      tfcPadTo: undefined,
      dummyIntervalMs: undefined,
    },
  ]);
});

t.test('peers and identities', async (t) => {
  const named = loadTunnel({ remote: 'VPN.Example.com.' });
  t.hasStrict(named, { remote: 'vpn.example.com.', remoteKind: 'name' });
  t.equal(describeIdentity(named.keying.remoteId), 'fqdn "vpn.example.com"');
  t.hasStrict(loadTunnel({ remote: 'Any', remote_id: 'ANY' }), {
    remote: 'any',
    remoteKind: 'any',
    keying: { remoteId: 'any', children: [{ start: 'wait' }] },
  });
  const read = (typed) => describeIdentity(loadKeying({ local_id: typed }).localId);
  t.equal(read('fqdn:192.0.2.1'), 'fqdn "192.0.2.1"');
  t.equal(read('"2001:db8::"'), 'ipv6 "2001:db8::"');
  t.equal(read('keyid:007'), 'keyid "007"');
  t.equal(read('O=Example, CN=hq'), 'dn "O=Example, CN=hq"');
});

// prettier-ignore
const PROPOSALS = [
  ['ike', 'AES256-SHA2_384-curve25519!', 'aes256-sha384-prfsha384-x25519'],
  ['ike', 'aes-aes256-sha256-sha512-modp2048-ecp256', 'aes128-aes256-sha256-sha512-prfsha256-prfsha512-modp2048-ecp256'],
  ['ike', 'aes128-sha256-prfsha512-x25519-x25519', 'aes128-sha256-prfsha512-x25519'],
  ['ike', 'aes256gcm128-sha384-ecp384', 'aes256gcm16-prfsha384-ecp384'],
  ['ike', 'aes256gcm16-prfsha384-x25519-ke1_mlkem768-ke1_none', 'aes256gcm16-prfsha384-x25519-ke1_mlkem768-ke1_none'],
  ['esp', 'aes256gcm16, aes128-sha256-esn', 'aes256gcm16-noesn,aes128-sha256-esn'],
  ['esp', 'aes128gcm16-sha256-prfsha256-modp2048-modpnone-esn-noesn', 'aes128gcm16-modp2048-none-esn-noesn'],
  ['esp', 'aes128gcm16-none', 'aes128gcm16-noesn'],
  ['esp', '[aes192gcm16, default]', `aes192gcm16-noesn,${spell(DEFAULT_ESP_PROPOSALS)}`],
  ['ah', 'sha256-sha512-x25519', 'sha256-sha512-x25519-noesn'],
];

t.test('proposals', async (t) => {
  for (const [key, typed, expected] of PROPOSALS) {
    const keying = loadKeying({ [key]: typed });
    const { proposals } = key === 'ike' ? keying : keying.children[0];
    t.equal(
      `${proposals[0].protocol} ${spell(proposals)}`,
      `${{ ike: 1, ah: 2, esp: 3 }[key]} ${expected}`,
      typed,
    );
  }
  t.strictSame(
    warnings(ikeGateway({ ike: '3des-sha1-modp1024', esp: 'null-sha256' })).map(
      (line) => /\w+: [^:]+(?=;)/.exec(line)[0],
    ),
    [
      'ike: 3des is weak',
      'ike: sha1 is weak',
      'ike: modp1024 is weak',
      'esp: null does not encrypt',
    ],
  );
});

t.test('a lifetime follows from a rekey time, and the other way round', async (t) => {
  const read = (keys) => {
    const { rekeyMs, lifetimeMs, children } = loadKeying(keys);
    return [rekeyMs / 1000, lifetimeMs / 1000, children[0].rekey, children[0].lifetime];
  };
  t.strictSame(read({ rekey: '{ ike: 28800, child: 5s, bytes: 1.5GB }' }), [
    28_800,
    36_000,
    { ms: 5000, bytes: 1.5e9 },
    { ms: 35_000 },
  ]);
  t.strictSame(read({ lifetime: '{ ike: 1H 40m, child: 1d, bytes: 6 MiB, packets: 6k }' }), [
    4800,
    6000,
    { ms: 72_000_000, bytes: 5 * 2 ** 20, packets: 5000 },
    { ms: 86_400_000, bytes: 6 * 2 ** 20, packets: 6000 },
  ]);
});

t.test('children inherit what they leave out', async (t) => {
  const { children } = loadKeying({
    esp: 'aes128gcm16',
    rekey: '{ ike: 1h, child: 10m }',
    children:
      '{ a: {}, b: { remote_subnets: 10.9.0.0/24, ah: sha256, start: wait, rekey: { bytes: 1GB } } }',
  });
  t.strictSame(
    children.map((one) => [
      one.name,
      formatSelector(one.remoteSubnets[0]),
      spell(one.proposals),
      one.start,
      one.rekey,
    ]),
    [
      ['a', '10.3.0.0/24', 'aes128gcm16-noesn', 'now', { ms: 600_000 }],
      ['b', '10.9.0.0/24', 'sha256-noesn', 'wait', { ms: 600_000, bytes: 1e9 }],
    ],
  );
});

t.test('a route-based tunnel selects all of each family that it uses', async (t) => {
  const read = (device, keys) => {
    const [child] = loadKeying({
      ...NO_SUBNETS,
      interface: `{ name: a, ${device} }`,
      ...keys,
    }).children;
    return `${child.localSubnets.map(formatSelector)} ${child.remoteSubnets.map(formatSelector)}`;
  };
  t.equal(read('address: 169.254.10.2/30'), '0.0.0.0/0 0.0.0.0/0');
  t.equal(read('address: fd00::2/126, guard: 10.0.0.0/8'), '0.0.0.0/0,::/0 0.0.0.0/0,::/0');
  t.equal(read('routes: []'), '0.0.0.0/0,::/0 0.0.0.0/0,::/0');
  t.equal(read('routes: []', { local_subnets: '10.1.0.0/24' }), '10.1.0.0/24 0.0.0.0/0');
});

t.test('"guard: none" stands alone', async (t) => {
  const read = (guard) => loadKeying({ interface: `{ name: a, guard: ${guard} }` });
  t.ok(read('None'));
  t.throws(() => read('[none, 10.0.0.0/8]'), /none cannot stand beside a network/);
});

t.test('a pre-shared key is the text as typed', async (t) => {
  const read = (psk, env) => loadKeying({ psk }, env).credentials.secret;
  for (const text of [
    '007',
    '0xff',
    '1e3',
    'true',
    'a#b',
    'a, b',
    'Made-up$Key!with"quote',
    'Zürich',
  ]) {
    t.strictSame(read(text), Buffer.from(text), text);
  }
  t.equal(
    read(String.raw`'made up #7 "pallet" {x}\y'`).toString(),
    String.raw`made up #7 "pallet" {x}\y`,
  );
  t.strictSame(read('{ hex: 00ff00 }'), Buffer.from([0, 255, 0]));
  t.equal(read('{ base64: bWFkZS11cCBsYWIga2V5IQ== }').toString(), 'made-up lab key!');
  t.equal(read('{ env: KEY }', { KEY: '0xff' }).toString(), '0xff');
  for (const [content, expected = 'key'] of [
    ['key\r\n'],
    ['\ufeffkey\n'],
    [Buffer.from('\ufeffkey\r\n', 'utf16le')],
    ['key\n\n', 'key\n'],
    [Buffer.from([0, 0xff, 13, 0x80, 10]), [0, 0xff, 13, 0x80]],
  ]) {
    write('a.psk', content);
    t.strictSame(read('{ file: a.psk }'), Buffer.from(expected));
  }
});

t.test('a pre-shared key that may have changed on its way draws a warning', async (t) => {
  write('quoted.psk', `"${PSK}"\n`);
  write('open.psk', PSK, 0o644);
  for (const [psk, expected] of [
    [`“${PSK}”`, 'curly quotes'],
    [`|\n      ${PSK}`, 'ends in a line end'],
    [`"${PSK} "`, 'spaces at an end'],
    [`${PSK} #7`, 'ends before the #'],
    ['0xdeadbeefdeadbeef', '{ hex: … }'],
    ['0sbWFkZS11cCBsYWIga2V5IQ==', '{ base64: … }'],
    [`"${PSK}\\0"`, 'invisible characters'],
    ['hunter2', 'short enough to be guessed'],
    ['{ file: quoted.psk }', 'quotes around the key'],
    ['{ file: open.psk }', 'every user can read it'],
  ]) {
    const found = warnings(ikeGateway({ psk }));
    t.ok(
      found.length === 1 &&
        found[0].includes(expected) &&
        !/made-up|dead|bWFk|hunter/.test(found[0]),
      expected,
      { found },
    );
  }
  t.strictSame(warnings(ikeGateway({ psk: `${PSK} # a comment` })), []);
});

const many = (count) => Array.from({ length: count }, (_, n) => `10.9.${n >> 8}.${n & 255}`).join();

// prettier-ignore
const MISTAKES = [
  [{ ike: 'aes256-sha256' }, 'has no key exchange group; add one'],
  [{ ike: 'aes256gcm16-x25519' }, 'has no PRF; add one'],
  [{ ike: 'sha256-x25519' }, 'has no cipher'],
  [{ ike: 'aes256-sha256-modp768' }, 'unknown group; use one of: x25519'],
  ...['null', 'aes128gmac', 'sha256_96', 'md5', 'none', 'esn'].map((word) => [{ ike: `aes256-sha256-x25519-${word}` }, `cannot use ${word}`]),
  [{ esp: 'aes256gcm16-aes256-sha256' }, 'make two proposals'],
  [{ esp: 'aes256-x25519' }, 'has no integrity'],
  [{ esp: 'aes256gcm16-ke1_mlkem768' }, 'only adds to a first key exchange'],
  [{ esp: Array(64).fill('default').join() }, 'at most 255 proposals'],
  [{ esp: 'aes256gcm16', ah: 'sha256' }, 'ESP or AH for a child, not both'],
  [{ ah: 'sha256', encap: 'udp' }, 'AH cannot travel in UDP'],
  [{ ah: 'sha256', tfc_padding: 'mtu' }, 'only ESP can pad'],
  [{ ah: 'sha256', tfc_dummies: '1s' }, 'only ESP has dummy packets'],
  [{ remote: 'any' }, 'add remote_id'],
  [{ remote: 'any', remote_id: 'any', start: 'now' }, 'no address to connect to'],
  [{ remote: 'vpn.example.com:500' }, 'not an IP address'],
  [{ remote_id: '2001:db8::' }, /:4: .*ends in "::".*quotes/],
  [{ remote_subnets: '[10.3.0.1, 2001:db8::]' }, 'ends in "::"'],
  [{ snat: '{ to: 2001:db8::, from: "::/0" }' }, 'ends in "::"'],
  [{ local_id: 'CN=*' }, 'wildcards'],
  [{ remote_id: 'vpn*.example.com' }, 'a * cannot stand there'],
  [{ local_id: 'any' }, 'must say who it is'],
  [{ psk: '' }, 'the key is empty'],
  [{ psk: 'x'.repeat(4097) }, 'over 4096 bytes'],
  [{ psk: undefined, pks: PSK }, 'did you mean psk?'],
  [{ cert: 'hq.pem' }, 'remove this, or remove psk'],
  [{ rekey: '{ child: 1h }', lifetime: '{ child: 60m }' }, 'less than lifetime.child'],
  [{ rekey: '{ ike: 2h }', lifetime: '{ ike: 1h }' }, 'less than lifetime.ike'],
  [{ rekey: '{ bytes: 2GB }', lifetime: '{ bytes: 1GB }' }, 'less than lifetime.bytes'],
  ...['0', '500ms', '366d', '1,5h', '-1h'].map((typed) => [{ rekey: `{ child: "${typed}" }` }, 'not a duration']),
  [{ rekey: '{ bytes: 100 }' }, 'not a number of bytes'],
  [{ children: '{}' }, '1 to 1024 children'],
  [{ children: '{ a: { rekey: { ike: 1h } } }' }, 'children.a.rekey: unknown key ike'],
  [{ children: '{ a: { esp: aes256gcm16 } }', esp: 'rot13' }, 'unknown algorithm'],
  [{ remote_subnets: many(256) }, 'at most 255 subnets'],
  [{ remote_subnets: many(4097) }, 'more than 4096 values'],
  [{ mode: 'transport', local_subnets: undefined }, '10.3.0.0/24 is more or other'],
  [{ mode: 'transport', interface: '{ name: a }' }, 'interface needs tunnel mode'],
  [{ snat: '{ to: 10.200.0.5 }' }, 'add 10.200.0.5 to local_subnets'],
  [{ snat: '{ from: fd00::/8, to: 10.1.0.5 }' }, 'only IPv4 can be translated'],
  [{ snat: '{ from: 10.0.0.0/8 }' }, 'to is missing'],
  [{ interface: '{ address: 169.254.0.2/30 }' }, 'name is missing'],
  [{ interface: '{ name: a, address: 169.254.0.2/33 }' }, 'not an address with a prefix length'],
  [{ interface: '{ name: a, routes: "10.0.0.0/8[tcp]" }' }, 'a protocol or port cannot stand here'],
  [{ interface: '{ name: esp0 }' }, 'esp0 is the device of the policy-based tunnels'],
];

t.test('a wrong setting is one mistake that says why', async (t) => {
  for (const [keys, expected] of MISTAKES)
    t.match(onlyMistake(ikeGateway(keys)), expected, String(expected));
});

t.test('a reload tells what changed', async (t) => {
  const before = loadTunnel({ esp: 'aes256gcm16' });
  const change = (keys) => changeBetween(before, loadTunnel({ esp: 'AES256GCM', ...keys }));
  t.equal(change({ start: 'now' }), 'none');
  t.equal(change({ psk: `${PSK}!` }), 'credentials');
  t.equal(change({ psk: `${PSK}!`, remote_id: 'other' }), 'settings');
  t.equal(change({ remote_subnets: '10.3.0.0/25' }), 'settings');
});
