// Each algorithm, identity and credential that espgate and strongSwan both have, in both roles.
import t from 'tap';
import {
  inBothRoles,
  rekeyFromPeer,
  silentFlows,
  startPairs,
  withCertificates,
} from '../support/ike.js';
import { createLine } from '../support/index.js';

/** IKE and ESP. Between them the rows name each cipher, MAC, PRF and group. */
const SUITES = [
  ['aes128gcm16-prfsha256-x25519', 'aes128gcm16-ecp256'],
  ['aes192gcm16-prfsha384-ecp256', 'aes192gcm16-ecp384'],
  ['aes256gcm16-prfsha512-ecp384', 'aes256gcm16-ecp521'],
  ['chacha20poly1305-prfsha256-ecp521', 'chacha20poly1305-x25519'],
  ['aes128-sha256-prfsha256-modp2048', 'aes128-sha256-modp2048s256'],
  ['aes192-sha384-prfsha384-modp3072', 'aes192-sha384-modp1536'],
  ['aes256-sha512-prfsha512-modp4096', 'aes256-sha512-modp1024'],
  ['aes128-sha1-prfsha1-modp1024', 'aes128-sha1-modp2048'],
  ['aes128ctr-sha256-prfsha256-modp1536', 'aes256ctr-sha256'],
  ['aes128ccm16-prfsha256-modp2048s256', 'aes128ccm16'],
  ['aes256gcm12-prfsha256-x25519', 'aes128gcm8'],
  ['aes256ccm8-prfsha256-x25519', 'aes192ccm12'],
  ['aes256ctr-sha384-prfsha256-x25519', 'aes128-aesxcbc'],
  ['aes128gcm8-prfsha256-x25519', 'null-sha256'],
  ['3des-sha1-prfsha1-modp2048', '3des-md5'],
  ['aes128-aesxcbc-prfaesxcbc-ecp256bp', 'aes128gcm16-ecp224bp'],
  ['aes256gcm16-prfaesxcbc-x448', 'aes128gcm16-ecp384bp'],
  ['aes256-aesxcbc-prfsha256-ecp512bp', 'aes128gcm16-modp6144'],
  ['aes128gcm16-prfsha256-modp8192', 'aes128gcm16'],
];

/** How each end spells an identity; N stands for a number of its own. */
const IDENTITIES = {
  'an IPv4 address': ['203.0.113.N', '203.0.113.N'],
  'an IPv6 address': ['2001:db8:N::', '2001:db8:N::'],
  'an address as FQDN': ['fqdn:203.0.113.N', 'fqdn:203.0.113.N'],
  'an e-mail address': ['vpnN@example.org', 'vpnN@example.org'],
  'a KEY_ID': ['keyid:site-N', 'keyid:site-N'],
  'a DN': ['C=CH, O=Example, CN=site N', 'C=CH, O=Example, CN=site N'],
};

/** What we are told, and what strongSwan is. */
const secretsIn = (lab) => [
  ['made up #7 "pallet" {x}\\y'],
  ['Made-up$Key!with"quote'],
  ['made up: bank #1 key'],
  ['MadeUp.first_tunnel.key_111'],
  ['007'],
  ['0xdeadbeefdeadbeef', `0s${btoa('0xdeadbeefdeadbeef')}`],
  [{ hex: '00FF6d6164652d75702d6e6f72746800' }, '0x00FF6d6164652d75702d6e6f72746800'],
  [{ base64: 'bWFkZS11cCBzb3V0aCBrZXk=' }, '0sbWFkZS11cCBzb3V0aCBrZXk='],
  [{ file: lab.file('psk', 'made up, in a file\n') }, 'made up, in a file'],
];

function identitySpecs() {
  const kinds = Object.entries(IDENTITIES).map(([title, forms]) => ({ title, forms }));
  return inBothRoles(kinds).map(({ forms, ...spec }, index) => {
    const spell = (end, number) => forms[end].replace('N@', `${number}@`).replace(/\bN\b/, number);
    const [near, far] = [2 * index + 1, 2 * index + 2];
    return {
      ...spec,
      ours: { local_id: spell(0, near), remote_id: spell(0, far) },
      theirs: { local: { id: spell(1, far) }, remote: { id: spell(1, near) } },
    };
  });
}

/** Our `remote_id`, and who strongSwan says that it is; N stands for the role. */
const PATTERNS = [
  ['*.N.example.org', 'one.branch.N.Example.org'],
  ['*@N.example.org', 'alice@N.example.org'],
  ['C=CH, O=*, OU=N, CN=*', 'C=CH, O=Example, OU=N, CN=site'],
];

function patternSpecs() {
  return inBothRoles(PATTERNS.map((forms) => ({ title: forms[0], forms }))).map(
    ({ forms, ...spec }) => {
      const [pattern, id] = forms.map((form) => form.replace(/\bN\b/, spec.role));
      return {
        ...spec,
        ours: { remote_id: pattern },
        theirs: { local: { id } },
        expected: { remote_id: id },
      };
    },
  );
}

/** What only RFC 7427 can do. These peers sign with one RSA padding, and take no other. */
const NEWER_SIGNATURES = [
  { title: 'Ed25519', certificate: { key: 'ed25519' } },
  ...['ike:rsa/pss-sha256', 'pubkey-sha256'].map((auth) => ({
    title: auth,
    certificate: { key: 'rsa2048' },
    theirs: { local: { auth }, remote: { auth } },
  })),
  {
    title: 'rsa_padding',
    certificate: { key: 'rsa2048' },
    ours: { rsa_padding: 'pss' },
    theirs: { remote: { auth: 'ike:rsa/pss-sha256' } },
  },
];

function certificateSpecs(lab, more = []) {
  const keys = ['rsa2048', 'P-256', 'P-384', 'P-521'];
  const specs = inBothRoles([
    ...keys.map((key) => ({ title: key, certificate: { key } })),
    ...more,
  ]);
  return withCertificates(
    lab,
    specs.map((spec, index) => ({ ...spec, byDn: index % 3 === 0 })),
  );
}

async function carryTraffic(t, line, { gateway, pairs }) {
  for (const { name, title, expected } of pairs) {
    t.match(await gateway.until('up', name), expected ?? {}, title);
  }
  t.same(titles(await silentFlows(line.a, pairs)), [], 'each carries traffic');
}

const titles = (pairs) => pairs.map(({ title }) => title);

t.jobs = 2;

t.test('algorithms, through a rekey from each side', async (t) => {
  const line = await createLine(t);
  const specs = SUITES.map(([ike, esp], index) => ({
    title: `${ike} with ${esp}`,
    outer: index % 2 === 0 ? 4 : 6,
    ours: { ike, esp },
    theirs: { proposals: ike },
    child: { esp_proposals: esp },
    expected: { ike, children: [{ esp: esp.replace(/-(ecp|modp|x25519).*/, '') }] },
  }));
  const lab = await startPairs(line, inBothRoles(specs));
  const { gateway, peer, pairs } = lab;
  await carryTraffic(t, line, lab);
  await rekeyFromPeer(
    peer,
    pairs.map(({ name }) => name),
  );
  t.same(titles(await silentFlows(line.a, pairs)), [], "after the peer's rekey");
  await Promise.all(pairs.map(({ name }) => gateway.ask('rekey', name)));
  t.same(titles(await silentFlows(line.a, pairs)), [], 'after ours');
  t.same(await gateway.drops(), {});
});

t.test('identities, and certificates with RFC 7427 signatures', async (t) => {
  const line = await createLine(t);
  const { specs, credentials } = certificateSpecs(line.lab, NEWER_SIGNATURES);
  const lab = await startPairs(line, [...identitySpecs(), ...patternSpecs(), ...specs], {
    credentials,
  });
  await carryTraffic(t, line, lab);
  t.match(lab.peer.log, /authentication of '.*near.*' with RSA_EMSA_\w+_SHA2_\d+.* successful/);
  t.match(lab.peer.log, /authentication of '.*near.*' with ECDSA_WITH_SHA\d+_DER successful/);
});

t.test('certificates with the signatures from before RFC 7427', async (t) => {
  const line = await createLine(t);
  const { specs, credentials } = certificateSpecs(line.lab);
  const settings = { signature_authentication: false };
  const lab = await startPairs(line, specs, { credentials, settings });
  await carryTraffic(t, line, lab);
  t.match(lab.peer.log, /authentication of '.*near.*' with RSA signature successful/);
  t.match(lab.peer.log, /authentication of '.*near.*' with ECDSA-384 signature successful/);
});

t.test('IKE SAs: childless, several of one peer, and open tunnels that differ', async (t) => {
  const line = await createLine(t);
  const childless = inBothRoles([
    { title: 'childless', ours: { childless: true }, theirs: { childless: 'force' } },
  ]);
  const unable = {
    title: 'a peer that cannot be childless',
    outer: 6,
    ours: { childless: true },
    theirs: { childless: 'never' },
  };
  // strongSwan has a connection for each subnet, and we have one tunnel for both.
  const ids = { local: { id: 'many.example.org' }, remote: { id: 'hub.example.org' } };
  const perSubnet = [
    {
      local_id: ids.remote.id,
      remote_id: ids.local.id,
      local_subnets: ['10.100.1.0/24', '10.100.2.0/24'],
      remote_subnets: ['10.200.1.1', '10.200.2.1'],
    },
    { enabled: false },
  ].map((ours, index) => ({
    title: `subnet ${index + 1}`,
    role: 'responder',
    ours,
    theirs: { ...ids, unique: 'never', rekey_time: `${index + 4}h` },
  }));
  // Both offer both groups, so our first choice is wrong for the second.
  const groups = ['aes128-sha256-modp3072', 'aes128-sha256-ecp256bp'];
  const open = groups.map((ike) => ({
    title: ike,
    role: 'responder',
    ours: { remote: 'any', ike },
    theirs: { proposals: groups },
    child: { start_action: 'none' },
  }));
  const specs = [...perSubnet, ...childless, unable, ...open];
  const { gateway, peer, pairs } = await startPairs(line, specs);
  await peer.initiate({ child: 't6' });
  await t.rejects(peer.initiate({ child: 't7' }));
  await gateway.until(({ reason }) => /chose another tunnel's.*modp3072/.test(reason), 't7');
  await peer.initiate({ child: 't7' });
  t.same(titles(await silentFlows(line.a, pairs)), []);
  t.same(
    (await peer.sas()).map(({ name }) => name).sort(),
    pairs.map(({ name }) => name),
  );
  const requests = (name) =>
    peer.log.match(new RegExp(`<${name}\\|\\d+> \\w+ CREATE_CHILD_SA request`, 'g'));
  t.same(
    ['t3', 't4', 't5'].map((name) => requests(name) !== null),
    [true, true, false],
  );
  t.equal((await gateway.tunnel('t1')).children.length, 2);
});

t.test('pitfall 28: a PSK arrives as it was typed', async (t) => {
  const line = await createLine(t);
  const specs = secretsIn(line.lab).map(([psk, secret = psk], index) => ({
    title: `secret ${index + 1}`,
    ours: { psk },
    secret,
  }));
  const lab = await startPairs(line, specs);
  await carryTraffic(t, line, lab);
  t.notMatch(lab.gateway.log, /made.?up|deadbeef/i);
});
