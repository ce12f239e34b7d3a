import t from 'tap';
import { ntPasswordHash, proofsOf } from '#ipsec/eap/mschapv2-keys.js';
import { LoginThrottle } from '#ipsec/eap/throttle.js';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { assertCleanEnd, G, P } from '../ike/support/pair.js';
import { net } from '../support/rig.js';
import {
  AUTH,
  EAP,
  eapIn,
  GROUP_KEY,
  loginOf,
  outcomeOf,
  PASSWORD,
  startServer,
  tamper,
  usersOf,
} from './support.js';

const hex = (text) => Buffer.from(text, 'hex');
const USERS = { Alice: PASSWORD, bob: 'another' };
const alice = loginOf('alice', PASSWORD);

function logIn(login, { users = USERS, durationMs = 1900, ...settings } = {}) {
  const server = startServer({ users: usersOf(users) }, GROUP_KEY, settings);
  const client = server.dial(login, GROUP_KEY, settings);
  server.world.run(durationMs);
  return { server, client, world: server.world };
}

t.test('the examples of RFC 2759 §9.2 and RFC 3079 §3.5.3', async (t) => {
  const ntHash = ntPasswordHash('clientPass');
  t.same(Buffer.from(ntHash), hex('44EBBA8D5312B8D611474411F56989AE'));
  for (const name of ['User', 'BIGCO\\User']) {
    const { ntResponse, authenticatorResponse, msk } = proofsOf(ntHash, {
      authenticator: hex('5B5D7C7D7B3F2F3E3C2C602132262628'),
      peer: hex('21402324255E262A28295F2B3A337C7E'),
      name: Buffer.from(name),
    });
    t.same(ntResponse, hex('82309ECD8D708B5EA08FAA3981CD83544233114A3D85D6DF'));
    t.same(authenticatorResponse, hex('407A5589115FD0D6209F510FE9C04566932CDA56'));
    t.same(msk.subarray(16), hex(`8B7CDC149B993A1BA118CB153F56DCCB${'00'.repeat(32)}`));
  }
});

t.test('a user logs in, carries traffic, and leaves nothing behind', async (t) => {
  const { server, client, world } = logIn(alice);
  const g = Object.assign(world.sites.get(G.address), { connection: client });
  t.ok(world.reaches(g, G.host, server, P.host));
  t.match(server.log, [{ message: 'logged in', user: 'Alice', remote: G.address }]);
  t.same(server.ike.logins, { succeeded: 1, failed: 0, throttled: 0, abandoned: 0 });
  assertCleanEnd({ world, g, p: server });
});

t.test('the fixed address is for the user, however the client names them', async (t) => {
  const users = { Alice: { password: PASSWORD, addresses: ['10.1.0.9'] }, bob: 'x' };
  for (const name of ['ALICE', 'CORP\\alice']) {
    const server = startServer({ users: usersOf(users) });
    for (const id of ['192.168.1.20', 'bob'])
      server.dial(loginOf(name, PASSWORD), GROUP_KEY, { localId: parseIdentity(id) });
    server.world.run(1000);
    const granted = server.connection.sessions.map(({ handshake }) => handshake.login.user);
    t.match(granted, Array(2).fill({ name: 'Alice', addresses: ['10.1.0.9'] }));
  }
});

t.test("INITIAL_CONTACT and unique under another's IDi leave that user alone", async (t) => {
  const { server, client, world } = logIn(alice, { unique: true });
  const posing = { address: '192.0.2.2', localId: parseIdentity('alice') };
  server.dial(loginOf('bob', 'another'), GROUP_KEY, posing);
  world.run(10_000);
  t.same([server.users(), outcomeOf(client)], [['Alice', 'bob'], 'up']);
});

t.test('a wrong password and a wrong name look alike, except in our log', async (t) => {
  const [wrong, unknown] = [loginOf('alice', 'guess'), loginOf('carol', 'guess')].map((login) =>
    logIn(login, { durationMs: 1400 }),
  );
  const seenOf = ({ world }) => world.sent.map(({ atMs, bytes }) => [atMs, bytes.length]);
  t.same(seenOf(wrong), seenOf(unknown));
  t.same([wrong.client, unknown.client].map(outcomeOf), Array(2).fill('password_refused'));
  t.ok(seenOf(wrong).at(-1)[0] > 2000, 'the refusal is held back');
  const remote = G.address;
  t.match(wrong.server.failures(), [{ reason_code: 'wrong_password', user: 'Alice', remote }]);
  t.match(unknown.server.failures(), [{ reason_code: 'unknown_user', remote }]);
  t.notMatch(JSON.stringify(unknown.server.log), /carol|guess/);
  t.equal(wrong.server.connection.report().state, 'waiting');
});

t.test('a refused password is tried too seldom to lock an account', async (t) => {
  const { server, client, world } = logIn(loginOf('alice', 'old'), { durationMs: 600_000 });
  t.equal(server.ike.logins.failed, 3);
  const { route } = client.initiator;
  for (const next of [undefined, route]) client.setRoute(next);
  world.run(3_000_000);
  t.equal(server.ike.logins.failed, 3, 'even if the network comes and goes');
  world.run(600_000);
  t.equal(server.ike.logins.failed, 4);
  client.restart();
  world.run(2000);
  t.equal(server.ike.logins.failed, 5, 'unless the operator asks');
  client.setCredentials({ ...GROUP_KEY, login: alice });
  world.run(2000);
  t.equal(outcomeOf(client), 'up', 'or corrects it');
});

t.test('a user without a password cannot log in by one', async (t) => {
  const { server } = logIn(loginOf('dave', 'x'), { users: { dave: {} } });
  t.same([server.users(), server.failures()[0].reason_code], [[], 'wrong_password']);
});

t.test('guesses in parallel get ten tries, then one in 5 s, and delay nobody else', async (t) => {
  const server = startServer({ users: usersOf(USERS) });
  for (let index = 0; index < 30; index++) server.dial(loginOf('alice', `guess ${index}`));
  server.world.run(29_000);
  t.equal(server.ike.logins.failed, 10 + 5);
  t.ok(server.ike.logins.throttled > 0);
  const client = server.dial(alice, GROUP_KEY, { address: '192.0.2.2' });
  server.world.run(300);
  t.equal(outcomeOf(client), 'up');
});

t.test('the throttle takes a /64 for one source, and forgets', async (t) => {
  const throttle = new LoginThrottle();
  for (let host = 1; host <= 10; host++) throttle.noteFailure(`2001:db8::${host}`, 0);
  const delays = [
    ['2001:db8::ff', 0],
    ['2001:db8:0:1::1', 0],
    ['2001:db8::ff', 5000],
  ];
  t.same(
    delays.map((args) => throttle.delayMs(...args)),
    [5000, 0, 0],
  );
});

t.test('a change of users ends the sessions of those whom it concerns', async (t) => {
  for (const [Alice, code] of [
    [undefined, 'user_removed'],
    ['new password', 'password_changed'],
    [{ password: PASSWORD, subnets: [net('10.2.0.7/32')] }, 'user_changed'],
  ]) {
    const { server, world } = logIn(alice);
    server.dial(loginOf('bob', 'another'));
    world.run(1000);
    const [, bob] = server.connection.sessions;
    server.reload({ users: usersOf({ ...USERS, carol: 'new' }) });
    t.same(server.users(), ['Alice', 'bob']);
    server.reload({ users: usersOf({ bob: 'another', ...(Alice && { Alice }) }) });
    t.ok(server.connection.sessions.length === 1 && !bob.isOver);
    t.ok(server.log.some(({ reason_code }) => reason_code === code));
  }
});

t.test('a user who is removed in the middle of a login does not get in', async (t) => {
  const server = startServer({ users: usersOf(USERS) });
  tamper(t, 'respond', (payloads) => {
    if (eapIn(payloads)?.[0] === 3) server.reload({ users: usersOf({}) });
  });
  server.dial(alice);
  server.world.run(1000);
  t.same([server.users(), server.failures()[0].reason_code], [[], 'user_removed']);
});

t.test('of several tunnels, a login goes to the one that has the user', async (t) => {
  const server = startServer({ users: usersOf({ bob: 'x' }) });
  const second = server.serve({ users: usersOf(USERS) }, { name: 'second' });
  server.serve(undefined, { name: 'site', remoteId: parseIdentity('alice') });
  server.dial(alice);
  server.world.run(1000);
  t.equal(second.sessions.length, 1);
});

t.test('a PPK goes into the last round', async (t) => {
  const ppk = (secret) => ({ id: 'one', secret: Buffer.alloc(32, secret), isRequired: true });
  const { server, client, world } = logIn(alice, { ppk: ppk(1) });
  t.ok(server.connection.sessions[0].handshake.hasPpk);
  t.ok(world.reaches(world.sites.get(G.address), G.host, server, P.host));
  client.close();
  server.dial(alice, GROUP_KEY, { ppk: ppk(2) });
  world.run(500);
  t.same([server.users(), server.failures()[0].reason_code], [[], 'wrong_eap_key']);
});

t.test('the key that all clients share is no login', async (t) => {
  const { server } = logIn(undefined);
  t.same([server.users(), server.failures()[0].reason_code], [[], 'eap_skipped']);
});

const ANY_AUTH = { type: AUTH, body: hex(`02000000${'00'.repeat(32)}`) };
const isOnlyAuth = (payloads) => payloads[0]?.type === AUTH;
const flipped = (body, at) =>
  Buffer.from(body).fill(body.at(at) ^ 1, body.length + at, body.length + at + 1);
const withWrongAuth = (payloads) =>
  isOnlyAuth(payloads)
    ? payloads.with(0, { type: AUTH, body: flipped(payloads[0].body, -1) })
    : undefined;

for (const round of [1, 2, 3]) {
  t.test(`refused: a client that sends AUTH in place of EAP response ${round}`, async (t) => {
    tamper(t, 'compose', (payloads) => (eapIn(payloads)?.[1] === round ? [ANY_AUTH] : undefined));
    const { server } = logIn(alice);
    t.same([server.users(), server.failures()[0].reason_code], [[], 'eap_skipped']);
  });

  t.test(`refused: a server that sends Success in place of request ${round}`, async (t) => {
    const success = { type: EAP, body: Buffer.of(3, round, 0, 4) };
    tamper(t, 'respond', (all) => (eapIn(all)?.[1] === round ? all.with(-1, success) : undefined));
    t.equal(outcomeOf(logIn(alice, { durationMs: 500 }).client), 'server_unproven');
  });
}

t.test('refused: a client whose AUTH is not made with the key from EAP', async (t) => {
  tamper(t, 'compose', withWrongAuth);
  const { server, client } = logIn(alice, { durationMs: 500 });
  t.same([server.users(), server.failures()[0].reason_code], [[], 'wrong_eap_key']);
  t.equal(outcomeOf(client), 'authentication_refused');
});

t.test('refused: a server whose AUTH is not made with the key from EAP', async (t) => {
  tamper(t, 'respond', withWrongAuth);
  const { server, client } = logIn(alice, { durationMs: 500 });
  t.same([outcomeOf(client), server.users()], ['wrong_eap_key', []]);
});

for (const [title, text, code] of [
  ['does not know the password', `\x03\x02\x00\x2eS=${'0'.repeat(40)}`, 'server_unproven'],
  ['sends a Failure that is cut short', '\x04\x02\x00\x09', 'password_refused'],
  ['sends an empty message', '', 'server_unproven'],
]) {
  t.test(`refused: a server that ${title}`, async (t) => {
    const body = Buffer.from(`\x01\x03\x00${String.fromCharCode(5 + text.length)}\x1a${text}`);
    const isVerdict = (packet) => packet?.[0] === 1 && packet[1] === 3;
    tamper(t, 'respond', (all) => (isVerdict(eapIn(all)) ? [{ type: EAP, body }] : undefined));
    const { server, client, world } = logIn(alice, { durationMs: 0 });
    world.runUntil(() => client.report().state === 'down');
    t.same([outcomeOf(client), server.users()], [code, []]);
  });
}

t.test('a server with another key gets no word of the password', async (t) => {
  const server = startServer({ users: usersOf(USERS) });
  const client = server.dial(alice, { kind: 'psk', secret: Buffer.from('not the same') });
  server.world.run(500);
  t.equal(outcomeOf(client), 'wrong_secret');
  t.equal(server.world.sentBy(G, 'AUTH request').length, 1);
});

t.test('a client that falls silent is logged, and forgotten', async (t) => {
  const server = startServer({ users: usersOf(USERS) });
  const { world } = server;
  server.dial(alice);
  world.fate = ({ kind }) => {
    if (kind === 'AUTH response') world.fate = () => [];
    return [10];
  };
  world.run(61_000);
  t.match(server.failures(), [{ message: /likely does not trust our certificate/ }]);
  t.same(
    [server.ike.inventory, server.ike.logins.abandoned],
    [{ sas: 0, children: 0, timers: 0 }, 1],
  );
});

t.test('a login gets through when every third datagram is lost', async (t) => {
  const server = startServer({ users: usersOf(USERS) });
  let count = 0;
  server.world.fate = () => (++count % 3 === 0 ? [] : [10, 30]);
  const client = server.dial(alice);
  server.world.runUntil(() => outcomeOf(client) === 'up', 20_000);
  t.same(server.ike.logins, { succeeded: 1, failed: 0, throttled: 0, abandoned: 0 });
});
