import { chmodSync, existsSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { loadUsers, removeUser, saveUsers } from '#config/users-file.js';

/** RFC 2759 §9.2. */
const [PASSWORD, HASH] = ['clientPass', '44ebba8d5312b8d611474411f56989ae'];

function fileWith(t, content) {
  const path = join(t.testdir(), 'users.yaml');
  if (content !== undefined) writeFileSync(path, content, { mode: 0o600 });
  return path;
}

const namesIn = (path) => [...loadUsers(path, {}).values()].map(({ name }) => name);
const hashIn = (path, key) => Buffer.from(loadUsers(path, {}).get(key).ntHash).toString('hex');

t.test('a new file has a version and hashes, and only its owner reads it', async (t) => {
  const path = fileWith(t);
  const alice = { name: 'Alice', password: PASSWORD, addresses: ['10.99.0.10'] };
  saveUsers(path, [alice, { name: 'bob' }], {});
  t.equal(
    readFileSync(path, 'utf8'),
    `version: 1\nusers:\n  Alice:\n    nt_hash: ${HASH}\n    address:\n      - 10.99.0.10\n  bob: {}\n`,
  );
  t.equal(statSync(path).mode & 0o777, 0o600);
  t.equal(hashIn(path, 'alice'), HASH);
  t.equal(removeUser(path, 'ALICE', {}), true);
  t.equal(removeUser(path, 'alice', {}), false);
  t.equal(removeUser(path, 'bob', {}), true);
  t.same(namesIn(path), []);
});

t.test('a file written by hand keeps its comments, entries and mode', async (t) => {
  const path = fileWith(t, `# staff\r\n007:\r\n  password: ${PASSWORD} # for now\r\n`);
  chmodSync(path, 0o640);
  saveUsers(path, [{ name: 'carol', password: 'x' }], {});
  saveUsers(path, [{ name: 'Carol', password: PASSWORD }], {});
  t.match(readFileSync(path, 'utf8'), /^version: 1\n[^]*# staff[^]*# for now/);
  t.same(namesIn(path), ['007', 'Carol']);
  t.same([hashIn(path, '007'), hashIn(path, 'carol')], [HASH, HASH]);
  t.equal(statSync(path).mode & 0o777, 0o640);
});

t.test('a name stays text', async (t) => {
  const path = fileWith(t);
  const names = ['version', 'users', 'a: b', '#c', '*d', '"e', 'null', '__proto__', 'zoë@x', '- f'];
  for (const name of names) saveUsers(path, [{ name, password: 'x' }], {});
  t.same(namesIn(path), names);
  for (const name of ['', 'a\nb', 'CORP\\a', ' a', '<<', 'x'.repeat(254)])
    t.throws(() => saveUsers(path, [{ name }], {}), /cannot be a user name/);
});

t.test('a change that is refused leaves the file as it was', async (t) => {
  const before = 'alice: { password: x, address: 10.99.0.10 }\n';
  const path = fileWith(t, before);
  const save = (keys) => () => saveUsers(path, [{ name: 'bob', ...keys }], {});
  t.throws(save({ addresses: ['10.99.0.10'] }), /also the address of alice/);
  t.throws(save({ subnets: ['10.1.0.1/24'] }), /host bits/);
  t.throws(save({ password: '' }), /1 to 256 characters/);
  t.notOk(existsSync(`${path}.lock`));
  writeFileSync(`${path}.lock`, '');
  t.throws(save({}), /another command is changing the users/);
  t.equal(readFileSync(path, 'utf8'), before);
});

for (const [content, expected] of [
  ['version: 2\nusers: {}\n', /reads only version 1.*upgrade espgate/],
  ['version: 1\nalice: { password: x }\n', /indent each user below/],
  ['alice: hunter2hunter2\n', /:1: users: this is not a user/],
  ['a: { password: x }\nA: { password: y }\n', /only in case/],
  ['a: { nt_hash: 44eb }\n', /2 bytes, and not 16/],
  [`a: { nt_hash: ${HASH}, password: x }\n`, /two passwords/],
  ['a: { address: [10.0.0.1, 10.0.0.2] }\n', /one IPv4 and one IPv6/],
]) {
  t.test(`refused: ${expected.source}`, async (t) => {
    const path = fileWith(t, content);
    t.throws(() => loadUsers(path, {}), expected);
    t.throws(() => saveUsers(path, [{ name: 'bob' }], {}), expected);
  });
}
