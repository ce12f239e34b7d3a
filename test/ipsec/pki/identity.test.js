import t from 'tap';
import {
  describeIdentity,
  formatIdentity,
  identityKey,
  parseIdentity,
} from '#ipsec/pki/identity.js';
import { childrenOf, decode } from '#ocf/keys/der.js';
import { Pki } from '../../support/certificates.js';
import fc from '../../support/fast-check.js';

const keyOf = (text) => identityKey(parseIdentity(text));

t.test('the type is guessed as strongSwan does, or forced', async (t) => {
  const cases = {
    '192.0.2.1': 'ipv4 "192.0.2.1"',
    '2001:DB8::': 'ipv6 "2001:db8::"',
    'vpn.example.com': 'fqdn "vpn.example.com"',
    '@192.0.2.1': 'fqdn "192.0.2.1"',
    'fqdn:192.0.2.1': 'fqdn "192.0.2.1"',
    'hq@example.com': 'email "hq@example.com"',
    '@@hq': 'email "hq"',
    'email:hq': 'email "hq"',
    'site:7': 'keyid "site:7"',
    'keyid:a=b': 'keyid "a=b"',
    '@#00ff': 'keyid "#00ff"',
    'keyid:#68:71': 'keyid "hq"',
    'c=CH,O = Acme\\, Inc., emailAddress=a@b': 'dn "C=CH, O=Acme\\, Inc., E=a@b"',
    '/C=CH/CN=C++': 'dn "C=CH, CN=C\\+\\+"',
    'dn:1.2.3=x': 'dn "1.2.3=x"',
  };
  for (const [text, expected] of Object.entries(cases)) {
    t.equal(describeIdentity(parseIdentity(text)), expected, text);
  }
});

t.test('bad text gets a clear error', async (t) => {
  const cases = [
    ['', /empty/],
    ['fqdn:', /empty/],
    ['%any', /pattern/],
    ['*.example.com', /pattern/],
    ['O=Acme, CN=*', /wildcards/],
    ['O=Acme, Inc.', /comma/],
    ['XY=1', /"XY" is no DN attribute/],
    ['keyid:#abc', /hex/],
    ['CN=#0c05', /malformed/],
    ['x'.repeat(1025), /1024/],
  ];
  for (const [text, message] of cases) t.throws(() => parseIdentity(text), message);
});

t.test('only case, spacing and string types are ignored', async (t) => {
  t.equal(keyOf('VPN.example.com'), keyOf('vpn.EXAMPLE.com'));
  t.equal(keyOf('HQ@example.com'), keyOf('hq@example.com'));
  t.equal(keyOf('O=Big  Acme, CN=hq'), keyOf('/o=big acme/CN=#1e0400480051'));
  const distinct = [
    ...[
      '192.0.2.1',
      'fqdn:192.0.2.1',
      'keyid:hq',
      'keyid:HQ',
      'hq',
      'email:hq',
      'CN=k',
      'CN=\u212a',
    ],
    ...['O=a, CN=b', 'CN=b, O=a', 'O=a+CN=b', 'O=a\\, CN=b', 'O=a', 'CN=#0c01fe', 'CN=#0c01ff'],
  ];
  t.equal(new Set(distinct.map(keyOf)).size, distinct.length);
});

t.test('a DN equals the one that OpenSSL encodes', async (t) => {
  const subject = '/DC=org/C=CH/L=Zürich/O=Acme, Inc./OU=a+UID=7/CN=hq/emailAddress=hq@example.com';
  const { der } = new Pki(t.testdir()).make('hq', { subject });
  const identity = { type: 9, data: childrenOf(childrenOf(decode(der))[0])[5].encoded };
  const text = 'DC=org, C=CH, L=Zürich, O=Acme\\, Inc., OU=a+UID=7, CN=hq, E=hq@example.com';
  t.equal(formatIdentity(identity), text);
  t.equal(identityKey(identity), keyOf(text));
  t.equal(
    Buffer.from(parseIdentity('C=CH').data).toString('hex'),
    '300d310b3009060355040613024348',
  );
});

t.test('any bytes print as one short, safe line', async (t) => {
  t.equal(
    describeIdentity({ type: 2, data: Buffer.from('a\n"\u202e') }),
    'fqdn "a\\u{a}\\u{22}\\u{202e}"',
  );
  t.equal(describeIdentity({ type: 77, data: Buffer.of(0xff) }), 'type 77 "#ff"');
  const name = parseIdentity('C=CH, O=Acme+OU=x, CN=hq').data;
  const damaged = fc
    .tuple(fc.nat(name.length - 1), fc.nat(255))
    .map(([at, byte]) => name.with(at, byte));
  const text = fc.string({ unit: 'binary', size: 'large' }).map((each) => Buffer.from(each));
  const data = fc.oneof(fc.uint8Array({ size: 'large' }), damaged, text);
  const isSafe = (identity) =>
    identityKey(identity) !== '' && /^[^\p{C}\p{Zl}\p{Zp}]{0,257}$/u.test(formatIdentity(identity));
  const identities = fc.record({ type: fc.constantFrom(1, 2, 3, 5, 9, 9, 11), data });
  fc.assert(fc.property(identities, isSafe), { numRuns: 1000 });
});
