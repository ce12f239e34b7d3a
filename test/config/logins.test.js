import t from 'tap';
import { changeBetween } from '#config/model.js';
import { Pki } from '../support/certificates.js';
import { ikeGateway, workspace } from './files.js';

const { directory, write, load, mistakes, warnings } = workspace(t);
const ca = new Pki(`${directory}/pki`).authority('root');
const own = ca.issue('own');

const SIGNING = { psk: undefined, cert: own.certFile, key: `{ file: ${own.keyFile} }` };
const POOL = { remote: 'any', remote_subnets: undefined, pool: '10.99.0.0/24' };
const ALICE = '{ alice: { password: made up } }';
const LOGIN = '{ user: alice, password: made up }';
const RADIUS = '{ server: 10.1.0.9, secret: made up }';
const tunnelOf = (keys) => load(ikeGateway(keys)).config.tunnels[0];

t.test('a server needs no ca or remote_id, and a client no certificate', async (t) => {
  const { keying } = tunnelOf({ ...SIGNING, remote: 'any', users: ALICE });
  t.same([keying.remoteId, [...keying.credentials.logins.users.keys()]], ['any', ['alice']]);
  t.match(tunnelOf({ ...POOL, radius: RADIUS }).keying.credentials.logins.radius, {
    port: 1812,
    accounting: { port: 1813 },
  });
  const client = { psk: undefined, ca: ca.certFile, login: "{ user: 'CORP\\alice', password: x }" };
  t.equal(tunnelOf(client).keying.credentials.login.user, 'CORP\\alice');
  t.match(warnings(ikeGateway({ ...client, remote_id: 'any' })), [/can pose as the server/]);
});

t.test('a changed users file renews the credentials, and no more', async (t) => {
  const withUsers = (text) => {
    write('users.yaml', text);
    return tunnelOf({ ...POOL, users: 'users.yaml' });
  };
  const before = withUsers('alice: { password: one, subnets: 10.1.0.7 }');
  const changes = [
    'one, subnets: 10.1.0.7',
    'two, subnets: 10.1.0.7',
    'one, subnets: 10.1.0.8',
  ].map((keys) => changeBetween(before, withUsers(`alice: { password: ${keys} }`)));
  t.same(changes, ['none', 'credentials', 'credentials']);
  t.equal(changeBetween(tunnelOf(POOL), before), 'settings', 'so peers without a login go');
});

t.test('a password that looks like another draws a warning', async (t) => {
  const users = '{ alice: { password: pa\u0308ss } }';
  t.match(warnings(ikeGateway({ users })), [/accent apart from its letter/]);
});

t.test('mistakes', async (t) => {
  for (const [keys, expected] of [
    [{ users: 'none.yaml' }, /users: .*none.yaml does not exist/],
    [{ users: ALICE, radius: RADIUS }, /both users and radius/],
    [{ users: '{ a: { subnets: 10.1.0.7 } }' }, /need a pool/],
    [{ radius: '{ server: "10.1.0.9:1812", secret: x }' }, /any port in "port:"/],
    [{ radius: '{ server: 10.1.0.9 }' }, /secret is missing/],
    [{ login: LOGIN, psk: undefined }, /how the server proves itself/],
    [{ login: '{ user: alice }' }, /password is missing/],
    [{ login: LOGIN, ...SIGNING, ca: ca.certFile }, /by password or by certificate/],
    [{ login: LOGIN, start: 'wait' }, /only the end that connects/],
  ]) {
    t.match(mistakes(ikeGateway(keys)), [expected]);
  }
});
