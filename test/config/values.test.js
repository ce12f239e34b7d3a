import t from 'tap';
import { parse } from 'yaml';
import { findControlSocket } from '#config/load.js';
import { findCipher, findIntegrity } from '#ipsec/algorithms.js';
import { formatSelector, prefixSelector } from '#ipsec/spd/selector.js';
import {
  AUTH_KEY,
  combinedKeys,
  gateway,
  IN_KEY,
  manual,
  OUT_KEY,
  tunnel,
  workspace,
} from './files.js';

const { directory, write, load, loadTunnel, warnings } = workspace(t);
const hex = (text) => Buffer.from(text, 'hex');

t.test('a file with only what is needed gets the defaults', async (t) => {
  const sa = (spi, key) => ({
    protocol: 'esp',
    spi,
    cipher: findCipher('aes128'),
    key: hex(key),
    auth: { integrity: findIntegrity('sha256'), key: hex(AUTH_KEY) },
  });
  t.strictSame(load(gateway({ local_subnets: undefined, remote_subnets: undefined })).config, {
    control: '/run/espgate/control.sock',
    log: { level: 'info', format: 'text' },
    interface: { name: 'esp0', offload: true },
    mark: 0x45535000,
    threads: 'auto',
    metrics: undefined,
    crypto: {
      drivers: 'auto',
      opensslProvider: undefined,
      workers: undefined,
      balance: undefined,
      pkcs11: undefined,
      service: undefined,
    },
    policies: [],
    tunnels: [
      {
        name: 'lab',
        enabled: true,
        local: undefined,
        remote: '203.0.113.8',
        remoteKind: 'address',
        tfcPadTo: undefined,
        dummyIntervalMs: undefined,
        via: undefined,
        backupFor: undefined,
        nat: undefined,
        snat: undefined,
        interface: undefined,
        localSubnets: undefined,
        remoteSubnets: [prefixSelector('203.0.113.8')],
        mode: 'tunnel',
        encap: 'raw',
        replayWindow: 0,
        pathMtu: undefined,
        keying: {
          kind: 'manual',
          esp: 'aes128-sha256',
          ah: undefined,
          esn: false,
          inbound: [sa(0x1002, IN_KEY)],
          outbound: [sa(0x1001, OUT_KEY)],
        },
      },
    ],
  });
});

t.test('every key is read, in any letter case', async (t) => {
  const keys = { Local: '2001:DB8:0::01', remote: '2001:db8::2', ENCAP: 'UDP', mode: 'Tunnel' };
  const { config } = load(
    `control: /tmp/a.sock
log: { level: DEBUG, format: Json }
interface: { name: Vpn1, offload: No }
crypto: { drivers: 'OpenSSL, software' }
${gateway({ ...keys, replay_window: 4096, path_mtu: 1460, enabled: 'FALSE' })}`,
  );
  t.hasStrict(config, {
    control: '/tmp/a.sock',
    log: { level: 'debug', format: 'json' },
    interface: { name: 'Vpn1', offload: false },
    crypto: { drivers: ['openssl', 'software'] },
    tunnels: [
      { local: '2001:db8::1', encap: 'udp', replayWindow: 4096, pathMtu: 1460, enabled: false },
    ],
  });
  t.equal(loadTunnel({ path_mtu: '1400.0' }).pathMtu, 1400);
  t.equal(loadTunnel({ encap: 'auto' }).encap, 'raw');
  t.equal(loadTunnel({ replay_window: 'off' }).replayWindow, 0);
});

t.test('a file means the same however it is saved', async (t) => {
  const text = `# Zürich\n${gateway()}`;
  const json = JSON.stringify(parse(text, { schema: 'failsafe' }), null, '\t');
  const forms = {
    CRLF: text.replaceAll('\n', '\r\n'),
    CR: text.replaceAll('\n', '\r'),
    'a byte-order mark': `\ufeff${text}`,
    'UTF-16': Buffer.from(`\ufeff${text}`, 'utf16le'),
    'UTF-16 without a mark': Buffer.from(text, 'utf16le'),
    'big-endian UTF-16': Buffer.from(`\ufeff${text}`, 'utf16le').swap16(),
    'Latin-1': Buffer.from(text, 'latin1'),
    'document markers': `---\n${text}---\n`,
    'a YAML version': `%YAML 1.1\n---\n${text}`,
    'empty sections': `log:\ncrypto: null\n${text}`,
    JSON: json.replace('"0x1001"', '4097'),
  };
  const { config } = load(text);
  for (const [name, form] of Object.entries(forms)) t.strictSame(load(form).config, config, name);
});

t.test('subnets', async (t) => {
  const read = (typed) =>
    loadTunnel({ remote_subnets: typed }).remoteSubnets.map(formatSelector).join(' ');
  t.equal(read('10.3.0.7'), '10.3.0.7/32');
  t.equal(read('10.3.0.0/24, 10.4.0.0/16,'), '10.3.0.0/24 10.4.0.0/16');
  t.equal(read('["0.0.0.0/0,FD00:0::/8"]'), '0.0.0.0/0 fd00::/8');
  t.equal(read('10.3.0.5 - 10.3.0.9'), '10.3.0.5-10.3.0.9');
  t.equal(read('10.3.0.7[TCP/5432], 10.3.0.8[47]'), '10.3.0.7/32[tcp/5432] 10.3.0.8/32[gre]');
  t.equal(read('10.3.0.0/24[udp/5000-5009]'), '10.3.0.0/24[udp/5000-5009]');
});

t.test("strongSwan's aliases", async (t) => {
  const read = (esp, keys) => loadTunnel({ esp, manual: keys }).keying.esp;
  t.equal(read('AES-SHA2_256-noesn', manual()), 'aes128-sha256');
  t.equal(read('sha256-aes128', manual()), 'aes128-sha256');
  t.equal(read('aes128gcm128', combinedKeys()), 'aes128gcm16');
  t.equal(read('aes128gcm96', combinedKeys()), 'aes128gcm12');
  t.equal(read('[aes128gcm64]', combinedKeys()), 'aes128gcm8');
  t.equal(read('aes256gcm', combinedKeys('11'.repeat(36), '22'.repeat(36))), 'aes256gcm16');
  const long = manual({ key: '11'.repeat(32) }, { key: '22'.repeat(32) });
  t.equal(read(undefined, long), 'aes256-sha256', 'the default is CBC of the size of the key');
});

t.test('a key gives the same bytes from every source, and is never a number', async (t) => {
  const digits = '00700000000000000000000000001e10';
  write('crlf.key', `0x${digits}\r\n`);
  write('wide.key', Buffer.from(`\ufeff${digits}\r\n`, 'utf16le'));
  for (const key of [
    digits,
    `0X${digits.toUpperCase()}`,
    `"${digits.match(/../g).join(':')}"`,
    `{ hex: ${digits} }`,
    `{ base64: ${hex(digits).toString('base64')} }`,
    '{ env: KEY }',
    '{ file: crlf.key }',
    `{ file: ${directory}/wide.key }`,
  ]) {
    const { keying } = loadTunnel({ manual: manual({ key }) }, { KEY: digits });
    t.strictSame(keying.outbound[0].key, hex(digits), key);
  }
});

t.test('tunnels keep their order and names, and may share keys by anchor', async (t) => {
  const { tunnels } = load(`tunnels:
  20: &base { remote: 192.0.2.1, path_mtu: 1400, manual: { out: &sa { spi: 256, key: ${OUT_KEY}, auth_key: ${AUTH_KEY} }, in: *sa } }
  007: { remote: 192.0.2.2, <<: *base, manual: { out: *sa, in: { <<: *sa, spi: 257 } } }
  3: { <<: [*base], enabled: false }
`).config;
  t.strictSame(
    tunnels.map(({ name, remote, pathMtu, keying }) => [
      name,
      remote,
      pathMtu,
      keying.inbound[0].spi,
    ]),
    [
      ['20', '192.0.2.1', 1400, 256],
      ['007', '192.0.2.2', 1400, 257],
      ['3', '192.0.2.1', 1400, 256],
    ],
  );
});

t.test('warnings', async (t) => {
  const expect = (content, patterns) => {
    const found = warnings(content);
    t.equal(found.length, patterns.length);
    t.match(found, patterns);
  };
  const manualKeys = /tunnels.\w+.manual: manual keys are never renewed.* no replay protection/;
  expect(gateway(), [manualKeys]);
  expect(gateway({ enabled: false }), []);
  expect('tunnels:', [/there is no tunnel/]);
  expect(gateway({ replay_window: 64 }), [/never renewed, and after the peer restarts/]);
  const gcm = { esp: 'aes128gcm16', manual: combinedKeys() };
  expect(gateway(gcm), [/counter mode/, manualKeys]);
  const keys = { key: undefined, auth_key: '33'.repeat(20) };
  const weak = { esp: 'null-sha1', manual: manual(keys, keys) };
  expect(gateway(weak), [/null does not encrypt/, /sha1 is weak/, manualKeys]);
  const unpaired = { local_subnets: '10.1.0.0/24, fd00::/64' };
  expect(gateway(unpaired), [/:3: .*fd00::\/64 is not protected/, manualKeys]);
  write('open.key', OUT_KEY, 0o644);
  const open = { manual: manual({ key: '{ file: open.key }' }, { key: '{ file: open.key }' }) };
  expect(gateway(open), [manualKeys, /:4: .*open.key holds a secret, and every user can read it/]);
  const twin = tunnel({ ...gcm, manual: gcm.manual.replaceAll('0x100', '0x200') }, 'twin');
  t.match(
    warnings(gateway(gcm) + twin).join('\n'),
    /twin.manual.out.key: this key is also tunnels.lab/,
  );
});

t.test('the control socket is found in a file with mistakes', async (t) => {
  t.equal(findControlSocket(write('bad.yaml', 'control: /tmp/b.sock\nnonsense: 1')), '/tmp/b.sock');
  t.equal(findControlSocket(`${directory}/absent.yaml`), '/run/espgate/control.sock');
});

t.test('bundles with manual keys', async (t) => {
  const ah = (spi) => ({ ah: `{ spi: ${spi}, auth_key: ${AUTH_KEY} }` });
  const sas = (keys) => {
    const { inbound, outbound } = loadTunnel(keys).keying;
    return [outbound, inbound].map((list) =>
      list.map(({ protocol, spi }) => `${protocol} ${spi.toString(16)}`).join(),
    );
  };
  const all = { esp: 'aes128-sha256', ah: 'sha256', ipcomp: true };
  t.strictSame(sas({ ...all, manual: manual({ ...ah(0x2001), cpi: '0x3001' }, ah(0x1002)) }), [
    'ipcomp 3001,esp 1001,ah 2001',
    'ipcomp 2,esp 1002,ah 1002',
  ]);
  const flat = { key: undefined };
  const nested = { ...flat, spi: undefined, auth_key: undefined, ...ah(0x2002) };
  t.strictSame(sas({ ah: 'sha256', manual: manual(flat, nested) }), ['ah 1001', 'ah 2002']);
  t.hasStrict(loadTunnel({ esp: 'aes128-sha256-esn' }), {
    replayWindow: 1024,
    keying: { esn: true },
  });
});

t.test('policies, metrics and producers', async (t) => {
  const { config } = load(
    `metrics: '[0::1]:9464'
crypto:
  { balance: sessions, workers: 2, openssl_provider: qat, service: { socket: /tmp/c.sock },
    pkcs11: { module: lib/token.so, pin: 0012 } }
policies:
  - { action: Bypass, local: '0.0.0.0/0[tcp/22]' }
  - { action: discard, remote: 10.3.0.9 }
${gateway()}`,
  );
  t.strictSame(config.metrics, { host: '::1', port: 9464 });
  t.strictSame(config.crypto, {
    drivers: 'auto',
    opensslProvider: 'qat',
    workers: 2,
    balance: 'sessions',
    pkcs11: { module: `${directory}/lib/token.so`, pin: '0012' },
    service: { socket: '/tmp/c.sock', allowSoftware: false },
  });
  t.strictSame(
    config.policies.map(
      ({ action, local, remote }) =>
        `${action} ${local.map(formatSelector)} ${remote.map(formatSelector)}`,
    ),
    ['bypass 0.0.0.0/0[tcp/22] 0.0.0.0/0,::/0', 'discard 0.0.0.0/0,::/0 10.3.0.9/32'],
  );
});
