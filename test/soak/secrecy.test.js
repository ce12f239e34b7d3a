// All that a gateway says at its most verbose, searched for every key that it holds.
import assert from 'node:assert/strict';
import { createPrivateKey, randomBytes } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { inspect } from 'node:util';
import t from 'tap';
import { get, METRICS } from '../gateway/support.js';
import { silentFlows, startPairs, withCertificates } from '../network/support/ike.js';
import { createLine, espgate, manualSa, reaches } from '../network/support/index.js';
import { Pki } from '../support/certificates.js';
import { SoftToken } from '../support/soft-token.js';

/** A leak of this much of a key counts. */
const PIECE_BYTES = 8;
/** Pieces of words would also turn up in ordinary messages. */
const [PSK, WRONG_PSK] = [1, 2].map(() => `psk${randomBytes(24).toString('base64url')}`);
/** At level 4, charon prints "NAME => 32 bytes @ ADDRESS" and then a hex dump. */
const DUMP = /(\w[\w ]*(?:secret|key)|SKEYSEED) => \d+ bytes @ \S+\n((?:.*? +\d+: .*\n)+)/g;

function negotiatedKeys(log) {
  return [...log.matchAll(DUMP)].map(([, name, dump]) => {
    const rows = [...dump.matchAll(/ \d+: ((?:[\dA-F]{2} )+)/g)].map(([, row]) => row);
    return [name, Buffer.from(rows.join('').replaceAll(' ', ''), 'hex')];
  });
}

function privateParts(pem) {
  const { d, p, q } = createPrivateKey(pem).export({ format: 'jwk' });
  return [d, p, q].flatMap((part) => (part ? [Buffer.from(part, 'base64url')] : []));
}

/** Pieces start at every offset, so one of them lines up with any base64 of the whole. */
function* spellings(key) {
  for (let at = 0; at + PIECE_BYTES <= key.length; at++) {
    const piece = key.subarray(at, at + PIECE_BYTES);
    const hex = piece.toString('hex');
    yield* [hex, hex.toUpperCase(), piece.join(''), piece.toString('latin1'), `${piece}`];
    yield* ['base64', 'base64url'].map((encoding) => piece.toString(encoding).slice(0, 10));
  }
}

/** The names of the keys that show in `text`, whatever separates their bytes. */
function leaked(keys, text) {
  const texts = [text, text.replace(/[\s:,]/g, '')];
  const shows = (key) => [...spellings(key)].some((each) => texts.some((it) => it.includes(each)));
  return keys.filter(([, key]) => shows(key)).map(([name]) => name);
}

const line = await createLine(t);
const { lab, a, g } = line;
const token = new SoftToken(lab.file('token'));
const ca = new Pki(lab.file('pki')).authority('other');
const holder = ca.issue('token', { key: 'rsa2048', names: ['DNS:token.example.org'] });
const { specs, credentials } = withCertificates(lab, [{ certificate: {} }]);
const manual = { in: manualSa('aes128-sha256'), out: manualSa('aes128-sha256') };
const { gateway, peer, pairs } = await startPairs(
  line,
  [
    { secret: PSK, ours: { psk: PSK, ike: 'aes128-sha256-x25519', esp: 'aes128-sha256' } },
    { secret: PSK, ours: { psk: PSK }, role: 'responder' },
    ...specs,
    { ours: { psk: WRONG_PSK } },
  ],
  {
    credentials,
    logLevel: 4,
    env: token.env,
    config: {
      log: { level: 'debug' },
      metrics: METRICS,
      crypto: { pkcs11: { module: token.module, pin: token.pin } },
      tunnels: {
        manual: {
          remote: line.p.address[4],
          remote_subnets: ['10.8.0.0/24'],
          local_subnets: ['10.1.0.0/24'],
          manual,
        },
        token: {
          ...{ remote: '203.0.113.1', start: 'wait', cert: holder.certFile, ca: ca.certFile },
          key: token.import('token', holder.key),
        },
      },
    },
  },
);

async function exercise() {
  assert.deepEqual(await silentFlows(a, pairs.slice(0, 3)), []);
  await gateway.until(({ reason }) => /pre-shared key/.test(reason), pairs[3].name);
  await Promise.all(pairs.slice(0, 3).map(({ name }) => gateway.ask('rekey', name)));
  await reaches(a, '10.8.0.1', { seconds: 1 });
}

/** Secrets that are damaged, in the wrong place, or in a file that does not parse. */
async function provokeErrors() {
  const { tunnels, crypto } = gateway.config;
  const { key } = manual.in;
  const files = [
    {
      tunnels: {
        one: { ...tunnels.manual, manual: { ...manual, in: { ...manual.in, key: `${key}0` } } },
      },
    },
    { crypto, tunnels: { one: { remote: PSK, [PSK]: key, esp: key, psk: { file: PSK } } } },
    `tunnels:\n  one:\n    psk: "${PSK}\n    key: [${key}`,
  ];
  let said = '';
  for (const file of files) {
    gateway.rewrite(file);
    said += await gateway.ask('reload').then(
      () => assert.fail('a wrong file was taken'),
      ({ message }) => message,
    );
  }
  return said;
}

/** What the gateway says and leaves on the host, by place. It is stopped afterwards. */
async function listen() {
  const commands = await Promise.all([
    gateway.command('status'),
    gateway.command('status', '--json'),
    gateway.command('crypto', 'list', '--json'),
    gateway.command('explain', '10.1.0.2', '10.8.0.1'),
    g.attempt(espgate('check', '--plan', '-c', gateway.file), { env: token.env }),
  ]);
  for (const { code, stderr } of commands) assert.equal(code, 0, stderr);
  // It may find fault with the host, and then fails.
  commands.push(await g.attempt(espgate('doctor', '-c', gateway.file), { env: token.env }));
  gateway.rewrite({ ...gateway.config, log: { level: 'debug', format: 'json' } });
  await gateway.ask('reload');
  await gateway.ask('rekey', pairs[0].name);
  return {
    commands: commands.map(({ stdout, stderr }) => stdout + stderr).join(''),
    metrics: (await get(g, '/metrics')).body,
    host: await g.run('nft list ruleset; ip rule; ip route show table all'),
    errors: await provokeErrors(),
    log: (await gateway.stop()).stderr,
  };
}

const configuredKeys = [
  ...[PSK, WRONG_PSK, token.pin].map((text) => ['a PSK or the PIN', Buffer.from(text)]),
  ...Object.values(manual)
    .flatMap(({ key, auth_key }) => [key, auth_key])
    .map((hex) => ['a manual key', Buffer.from(hex.slice(2), 'hex')]),
  ...[holder.key, readFileSync(specs[0].ours.key.file)]
    .flatMap(privateParts)
    .map((part) => ['a private key', part]),
];

t.test('the search finds a key however it is printed', async (t) => {
  const key = randomBytes(32);
  const inside = Buffer.concat([randomBytes(1), key]).toString('base64');
  for (const text of [inside, inspect(key), JSON.stringify(key), key.toString('latin1')]) {
    t.same(leaked([['key', key]], text), ['key']);
  }
});

t.test('no key shows anywhere', { timeout: 120_000 }, async (t) => {
  await exercise();
  const said = await listen();
  const negotiated = negotiatedKeys(peer.log);
  const names = new Set(negotiated.map(([name]) => name));
  for (const name of ['SKEYSEED', 'Sk_d secret', 'Sk_ei secret', 'encryption initiator key']) {
    t.ok(names.has(name), `strongSwan has told us each ${name}`);
  }
  const keys = [...configuredKeys, ...negotiated];
  for (const [place, text] of Object.entries(said)) {
    t.ok(text.length > 200, `${place}: there is something to search`);
    t.same(leaked(keys, text), [], `${place}: none of ${keys.length} keys`);
  }
});
