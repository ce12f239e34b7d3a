import t from 'tap';
import { Pad } from '#ipsec/ike/negotiation/pad.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { admits, parseIdentityOrPattern } from '#ipsec/pki/identity-pattern.js';

/** A pattern, the identities that fit it, and some that do not. */
// prettier-ignore
const CASES = [
  ['*.example.com', ['a.example.com', 'a.b.EXAMPLE.com'], ['example.com', '.example.com', 'badexample.com', 'a.example.com.evil', 'x@a.example.com', 'keyid:a.example.com']],
  ['*@example.com', ['a@Example.com'], ['email:@example.com', 'a@b.example.com', 'fqdn:a@example.com']],
  ['O=Acme, CN=*', ['O=acme, CN=hq'], ['O=Other, CN=hq', 'O=Acme', 'O=Acme, OU=hq', 'O=Acme, CN=a, CN=b', 'CN=hq, O=Acme', 'O=Acme, CN=a+OU=b', 'dn:#3000', 'hq']],
  ['dn:/O=*/CN=a, b', ['O=Acme, CN=a\\, b'], ['O=Acme, CN=a']],
  ['O=*, CN=\\*', ['O=Acme, CN=\\*'], ['O=Acme, CN=hq']],
  ['fqdn:*.example.com', ['fqdn:*.example.com'], ['a.example.com']],
  ['CN=*.example.com', ['CN=*.example.com'], ['CN=a.example.com']],
];

t.test('a pattern admits what fits it, and nothing else', async (t) => {
  for (const [text, good, bad] of CASES) {
    const pattern = parseIdentityOrPattern(text);
    t.same(
      [...good, ...bad].filter((each) => admits(pattern, parseIdentity(each))),
      good,
      text,
    );
  }
  t.notOk(admits(parseIdentityOrPattern('CN=*'), { type: 9, data: Uint8Array.of(0x30, 9) }));
});

t.test('a * anywhere else is refused', async (t) => {
  for (const text of ['a*.example.com', '*example.com', '*.*.com', 'a@*', '*.', 'O=a+CN=*'])
    t.throws(() => parseIdentityOrPattern(text), /cannot (stand|hold)/, text);
});

t.test('a tunnel is found by identity, else by the narrowest pattern, else as any', async (t) => {
  const pad = new Pad();
  const entries = [
    'any',
    '*.example.com',
    '*.eu.example.com',
    '*.us.example.com',
    'a.eu.example.com',
  ].map((name) => {
    const remoteId = name === 'any' ? name : parseIdentityOrPattern(name);
    return { settings: { name, remoteId, proposals: [], credentials: { kind: 'psk' } } };
  });
  for (const entry of entries) pad.add(entry);
  const ends = { local: '192.0.2.1', remote: '192.0.2.2' };
  const find = (text) =>
    pad.find(ends, parseIdentity(text), 16).map(({ settings }) => settings.name);
  t.same(find('a.eu.example.com'), ['a.eu.example.com']);
  t.same(find('b.us.example.com'), ['*.us.example.com', '*.example.com']);
  t.same(find('b.example.org'), ['any']);
  pad.delete(entries[2]);
  t.same(find('b.eu.example.com'), ['*.example.com']);
  t.same(find('b.us.example.com'), ['*.us.example.com', '*.example.com']);
});
