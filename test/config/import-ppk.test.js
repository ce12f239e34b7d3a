// Post-quantum preshared keys (RFC 8784) keep their meaning, or the import says what is lost.
import t from 'tap';
import { starter, swanctl } from './import-support.js';

const keyOf = (name) => `${name} is made up, and over 32 bytes long`;
const ppk = (id, name, required) => ({ id, secret: keyOf(name), required });
const outcome = ({ tunnels, losses }) => [tunnels?.c.ppk, losses];

/** `ppks` has the lines that name each secret's owners. */
function strongSwan(connection, ppks) {
  const sections = Object.entries(ppks).map(
    ([name, ids]) => `ppk-${name} { ${ids}\n secret = "${keyOf(name)}" }`,
  );
  const secrets = ['ike { secret = long enough secret }', ...sections].join('\n');
  return swanctl({ connection, secrets });
}

function libreswan(lines, ...entries) {
  return starter(lines, [': PSK "a long enough secret"', ...entries].join('\n'), ['192.0.2.1']);
}

const entry = (id, owners = '') => `${owners} : PPKS "${id}" "${keyOf(id)}"`.trim();

t.test("strongSwan's PPK is the best match for ppk_id", async (t) => {
  for (const [connection, ppks, expected] of [
    ['ppk_id = one', { a: 'id = one', b: 'id = two' }, ppk('one', 'a', false)],
    ['ppk_id = two\n ppk_required = yes', { a: 'id1 = one\n id2 = two' }, ppk('two', 'a', true)],
    ['ppk_id = x.test', { a: 'id = x.test', b: 'id = *.test', c: '' }, ppk('x.test', 'a', false)],
    ['ppk_id = x.test', { b: 'id = *.test', c: '' }, ppk('x.test', 'b', false)],
    ['ppk_id = 2026', { c: '' }, ppk('2026', 'c', false)],
    ['ppk_id = @One', { a: 'id = one' }, ppk('One', 'a', false)],
    ['ppk_id = keyid:one', { a: 'id = keyid:one', b: 'id = one' }, ppk('one', 'a', false)],
  ]) {
    t.strictSame(outcome(strongSwan(connection, ppks)), [expected, ''], connection);
  }
  const tie = strongSwan('ppk_id = one', { a: 'id = one', b: 'id = one' });
  t.match(outcome(tie), [ppk('one', 'b', false), 'several PPKs fit']);
  t.match(strongSwan('ppk_id = one', { a: 'id = one', b: 'id = two' }).warnings, 'no tunnel gets');
});

t.test('a connection that names no one PPK gets the only one that it accepts', async (t) => {
  const sole = strongSwan('', { a: 'id = one' });
  t.strictSame(outcome(sole), [ppk('one', 'a', false), '']);
  t.match(sole.warnings, 'now also offered');
  const pattern = 'ppk_id = *.test\n ppk_required = yes';
  const fitting = strongSwan(pattern, { a: 'id = a.test', b: 'id = b.example' });
  t.strictSame(outcome(fitting), [ppk('a.test', 'a', true), '']);
  t.notMatch(strongSwan('', {}).warnings, 'PPK');
});

t.test("another connection's PPK is not offered to this peer", async (t) => {
  const other = `} d { remote_addrs = 192.0.2.3\n ppk_id = one
    local { auth = psk }\n remote { auth = psk }`;
  const result = strongSwan(`children { c {} } ${other}`, { a: 'id = one' });
  t.strictSame(outcome(result), [undefined, '']);
  t.strictSame(result.tunnels.d.ppk, ppk('one', 'a', false));
  t.match(result.warnings, 'c: the PPKs that other connections name');
});

t.test('a PPK that cannot be kept is lost, and if required takes its connection', async (t) => {
  for (const [connection, ppks, reason] of [
    ['', { a: 'id = one', b: 'id = two' }, 'accepts several'],
    ['', { a: '' }, 'accepts several'],
    ['ppk_id = a*.test', { a: '' }, 'plain text'],
    ['ppk_id = 65.66.67.68', { a: '' }, 'plain text'],
    ['ppk_id = "CN=one"', { a: '' }, 'plain text'],
  ]) {
    const optional = strongSwan(connection, ppks);
    t.match(optional, { yaml: 'psk', losses: reason }, connection);
    t.equal(optional.tunnels.c.ppk, undefined);
    t.match(strongSwan(`${connection}\n ppk_required = yes`, ppks), { yaml: /^$/, losses: reason });
  }
});

t.test('a PPK without a secret is done without, unless it is required', async (t) => {
  for (const optional of [
    strongSwan('ppk_id = one', { a: 'id = two' }),
    libreswan(['ppk=yes', 'ppk-ids=one']),
  ]) {
    t.strictSame(outcome(optional), [undefined, '']);
    t.match(optional.warnings, 'so none is used');
  }
  for (const required of [
    strongSwan('ppk_id = one\n ppk_required = yes', { a: 'id = two' }),
    strongSwan('ppk_required = yes', {}),
    libreswan(['ppk=insist'], entry('one', '192.0.2.1 192.0.2.9')),
  ]) {
    t.match(required, { yaml: /^$/, losses: 'no secret fits the required PPK' });
  }
});

t.test("Libreswan's ppk says whether one is used", async (t) => {
  for (const [words, expected] of [
    [['permit', 'propose', 'yes'], ppk('one', 'one', false)],
    [['insist', 'always'], ppk('one', 'one', true)],
    [['no', 'never', ''], undefined],
  ]) {
    for (const word of words) {
      t.strictSame(outcome(libreswan([`ppk=${word}`], entry('one'))), [expected, ''], word);
    }
  }
  t.match(libreswan(['ppk-ids=one'], entry('one')).warnings, 'ipsec.secrets:2: no tunnel gets');
  t.equal(libreswan(['ppk=insist', 'type=pass', 'auto=route']).losses, '');
});

t.test("Libreswan's PPK goes by ppk-ids, or else by the identities", async (t) => {
  const [forAny, forPair] = [entry('any'), entry('pair', '192.0.2.1 192.0.2.2')];
  const unused = (line) => new RegExp(`^\\S+ipsec.secrets:${line}: no tunnel gets this PPK.*$`);
  for (const [ids, entries, id, losses] of [
    ['', [forAny, forPair], 'pair', unused(2)],
    ['any', [forAny, forPair], 'any', unused(3)],
    ['"gone, far"', [entry('far', '@a @b')], 'far', /^$/],
    ['"pair any"', [forAny, forPair], 'pair', 'several PPKs fit'],
    ['', [forAny, entry('later')], 'any', 'several PPKs fit'],
  ]) {
    const result = libreswan(['ppk=yes', `ppk-ids=${ids}`], ...entries);
    t.match(outcome(result), [ppk(id, id, false), losses], `${ids} gives ${id}`);
  }
});

t.test('a PPKS entry keeps its bytes, and a broken one is named without them', async (t) => {
  const read = (text) => libreswan(['ppk=insist'], `: PPKS ${text}`);
  for (const [text, secret] of [
    ['"one" 0x00ff', { hex: '00ff' }],
    ['"one" "0x00ff"', { hex: Buffer.from('0x00ff').toString('hex') }],
    ['"one"\n\t0ttext # note', 'text'],
  ]) {
    t.strictSame(outcome(read(text)), [{ id: 'one', secret, required: true }, ''], text);
  }
  for (const [text, losses] of [
    ['one "hidden"', 'not understood'],
    ['"hidden"', 'not understood'],
    ['"one" 0xhidden', 'not valid hex'],
  ]) {
    t.match(read(text), { yaml: /^$/, losses }, text);
    t.notMatch(read(text).losses, 'hidden');
  }
});
