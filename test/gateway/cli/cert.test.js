import { X509Certificate } from 'node:crypto';
import { spawnSync } from 'node:child_process';
import { existsSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { Authority } from '#gateway/tools/ca/authority.js';
import { attempt, jsonOf } from '../../support/command.js';

const cwd = t.testdir();
const cert = (...args) => jsonOf(cwd, ['cert', ...args]);
const read = (path) => readFileSync(join(cwd, path), 'utf8');
const authority = new Authority(join(cwd, 'pki'));
const issue = (name, options) => authority.issue({ name, key: 'p256', ...options });

function verdictOf(pem) {
  const args = [
    'verify',
    '-x509_strict',
    '-CAfile',
    'pki/ca.pem',
    '-crl_check_all',
    '-CRLfile',
    'pki/crl.pem',
  ];
  const { stdout, stderr } = spawnSync('openssl', args, { cwd, input: pem, encoding: 'utf8' });
  return stdout + stderr;
}

await cert('init', '--key', 'p384', '--days', '100', '--crl-url', 'http://pki.example.com/crl.pem');

t.test('OpenSSL takes a certificate and its renewal, until their name is revoked', async (t) => {
  const {
    cert: file,
    key,
    expires,
  } = await cert('issue', 'hq', '--san', 'hq.example.com,2001:db8::1');
  const [first, firstKey] = [read(file), read(key)];
  t.equal(statSync(join(cwd, key)).mode & 0o777, 0o600);
  t.equal(Date.parse(expires), Date.parse(new X509Certificate(read('pki/ca.pem')).validTo));
  await t.rejects(issue('HQ'), /has a certificate already/);
  await authority.issue({ name: 'HQ', renew: true });
  const second = read(file);
  t.same([read(key), second === first], [firstKey, false]);
  t.equal(
    new X509Certificate(second).subjectAltName,
    'DNS:hq.example.com, IP Address:2001:DB8:0:0:0:0:0:1, DNS:2001:db8::1',
  );
  t.match([first, second].map(verdictOf), [/OK/, /OK/]);
  t.equal((await cert('revoke', 'hq')).revoked.length, 2);
  t.match([first, second].map(verdictOf), [/revoked/, /revoked/]);
  t.notOk(existsSync(join(cwd, key)));
  await issue('hq');
  t.match(verdictOf(read(file)), /OK/);
  t.not(read(key), firstKey);
});

t.test('commands at the same time lose nothing', async (t) => {
  const names = ['a', 'b', 'c'];
  await Promise.all(names.map((name) => cert('issue', name, '--key', 'p256')));
  const { certificates } = await cert('list');
  t.same(
    certificates
      .slice(-3)
      .map(({ name }) => name)
      .sort(),
    names,
  );
  const racing = [1, 2].map(() => new Authority(join(cwd, 'other')).create({ key: 'p256' }));
  t.same((await Promise.allSettled(racing)).map(({ status }) => status).sort(), [
    'fulfilled',
    'rejected',
  ]);
  t.same(readdirSync(cwd).sort(), ['other', 'pki']);
});

t.test('a name stays text', async (t) => {
  for (const name of ['../../x', '#0c0161', 'a,O=b+c', '"é\\"']) {
    const { certificate } = authority.filesOf(await issue(name));
    t.ok(readdirSync(join(cwd, 'pki/issued')).includes(certificate.split('/').at(-1)));
    t.same(
      { ...new X509Certificate(readFileSync(certificate)).toLegacyObject().subject },
      { CN: name },
    );
  }
  await t.rejects(issue('a\nb'), /visible text/);
  await t.rejects(issue('d', { altNames: ['*.example.com'] }), /is not a host name/);
});

t.test('a folder that is of a later version, or damaged, is left alone', async (t) => {
  const index = read('pki/ca.json');
  for (const [text, message] of [
    [index.replace('"version": 1', '"version": 2'), /has version 2.*upgrade/],
    [index.slice(0, 99), /is damaged/],
  ]) {
    writeFileSync(join(cwd, 'pki/ca.json'), text);
    await t.rejects(async () => issue('e'), message);
    t.equal(read('pki/ca.json'), text);
  }
  t.match(await attempt(cwd, ['cert', 'init']), { code: 1, stderr: /pki is not empty/ });
});
