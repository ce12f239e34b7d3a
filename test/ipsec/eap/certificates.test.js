// Logins on a server that has a certificate: by password, by EAP-TLS, and with a plain certificate.
import tls from 'node:tls';
import t from 'tap';
import { parseIdentity } from '#ipsec/pki/identity.js';
import { Pki } from '../../support/certificates.js';
import {
  certified,
  EAP,
  eapIn,
  loginOf,
  NAME,
  outcomeOf,
  PASSWORD,
  settle,
  startServer,
  tamper,
  usersOf,
} from './support.js';

const pki = new Pki(t.testdir());
const [root, otherRoot] = [pki.authority('root'), pki.authority('other')];
const middle = root.authority('middle');
const gateway = middle.issue('gateway', {
  names: [`DNS:${NAME}`, 'DNS:b.example'],
  key: 'rsa2048',
});
const carol = root.authority('staff').issue('carol', { names: ['email:carol@example.com'] });
const stranger = otherRoot.issue('carol');

const users = usersOf({ alice: PASSWORD, 'Carol@example.com': { addresses: ['10.1.0.9'] } });
const alice = loginOf('alice', PASSWORD);
const trusting = certified(undefined, [root]);
const startWithCa = (settings) => startServer({ users }, certified(gateway, [root]), settings);

async function dial(server, ...args) {
  const client = server.dial(...args);
  await settle(server.world, () => ['up', 'down'].includes(client.report().state));
  return client;
}

t.test('the server sends its chain unasked, and signs as Android needs', async (t) => {
  tamper(t, 'compose', (payloads) => payloads.filter(({ type }) => type !== 38));
  const server = startServer({ users }, certified(gateway));
  t.equal(outcomeOf(await dial(server, alice, trusting)), 'up');
  t.equal(server.connection.sessions[0].handshake.padding, 'pkcs1');
});

t.test('the server goes by the name that is asked for, or logs that it cannot', async (t) => {
  const server = startWithCa({ localId: parseIdentity(NAME) });
  const said = [];
  tamper(t, 'respond', ([first]) => void (first?.type === 36 && said.push(first.body.subarray(4))));
  const ask = (name) =>
    dial(server, { ...alice, namesServer: true }, trusting, { remoteId: parseIdentity(name) });
  t.equal(outcomeOf(await ask('b.example')), 'up');
  t.equal(outcomeOf(await ask('198.example')), 'certificate_identity');
  t.same(said.map(String), ['b.example', NAME]);
  server.world.run(50);
  t.match(server.warnings, [
    /asks for fqdn "198.example"/,
    /likely does not trust our certificate/,
  ]);
});

t.test('a renewed certificate is used at once, and ends no session', async (t) => {
  const server = startWithCa();
  await dial(server, alice, trusting);
  server.reload({ users }, certified(otherRoot.issue('new', { names: [`DNS:${NAME}`] })));
  await dial(server, alice, certified(undefined, [otherRoot]));
  t.same(server.users(), ['alice', 'alice']);
});

t.test('a plain certificate proves its user, whatever IDi says', async (t) => {
  const server = startWithCa({ localId: parseIdentity(NAME) });
  await dial(server, undefined, certified(carol, [root]), { localId: parseIdentity('alice') });
  t.match(server.connection.sessions[0].handshake.login, {
    method: 'certificate',
    user: { name: 'Carol@example.com', addresses: ['10.1.0.9'] },
  });
  server.reload({ users: usersOf({}) });
  t.same(server.users(), []);
});

for (const [method, login] of [
  ['a signature', undefined],
  ['EAP-TLS', loginOf('alice')],
]) {
  t.test(`refused by ${method}: a certificate whose user is no longer listed`, async (t) => {
    const server = startWithCa({ localId: parseIdentity(NAME) });
    server.reload({ users: usersOf({ alice: PASSWORD }) });
    await dial(server, login, certified(carol, [root]));
    t.same(server.users(), []);
    t.match(server.failures()[0], { reason_code: 'unlisted_certificate', message: /"carol"/ });
  });
}

t.test('a certificate gets the rights of the tunnel that lists its user', async (t) => {
  const settings = { localId: parseIdentity(NAME) };
  const server = startServer({ users: usersOf({}) }, certified(gateway, [root]), settings);
  const second = server.serve({ users }, { name: 'second' });
  await dial(server, undefined, certified(carol, [root]));
  t.same([server.users(), second.sessions.length], [[], 1]);
});

t.test('without users, every certificate gets in, until there are some', async (t) => {
  const server = startServer({}, certified(gateway, [root]), { localId: parseIdentity(NAME) });
  await dial(server, undefined, certified(carol, [root]));
  t.same(server.users(), ['carol']);
  server.reload({ users: usersOf({ alice: PASSWORD }) });
  t.same(server.users(), []);
});

t.test('one address cannot take all the TLS connections', async (t) => {
  const server = startServer({}, certified(gateway, [root]));
  const stalling = { step() {}, close() {} };
  let opened = 0;
  server.eap.openTls = () => (opened++, stalling);
  for (let index = 0; index < 14; index++) server.dial(loginOf('carol'), certified(carol, [root]));
  await settle(server.world, () => opened === 10);
  const untilMs = server.world.nowMs + 500;
  await settle(server.world, () => server.world.nowMs >= untilMs);
  t.equal(opened, 10);
});

t.test('without ca, no certificate gets in', async (t) => {
  const server = startServer({ users }, certified(gateway));
  await dial(server, undefined, certified(carol, [root]));
  await dial(server, loginOf('carol'), certified(carol, [root]));
  t.same(server.users(), []);
  t.match(server.failures()[0], { reason_code: 'eap_skipped' });
  t.ok(server.failures().some(({ message }) => message.includes('wants EAP type 13')));
});

for (const version of ['TLSv1.2', 'TLSv1.3']) {
  t.test(`EAP-TLS with ${version}`, async (t) => {
    tls.DEFAULT_MAX_VERSION = version;
    const flags = new Set();
    tamper(t, 'respond', (all) => void (eapIn(all)?.[4] === 13 && flags.add(eapIn(all)[5])));
    const server = startWithCa();
    const client = await dial(server, loginOf('alice'), certified(carol, [root]));
    t.same([outcomeOf(client), server.users()], ['up', ['Carol@example.com']]);
    t.ok(flags.has(0xc0), 'in fragments');
    const revoking = certified(gateway, [root], [root.crl([carol.chain[1]])]);
    server.reload({ users }, revoking);
    t.same(server.users(), []);
    client.close();
    await dial(server, loginOf('carol'), certified(carol, [root]));
    t.match(server.failures(), [{ reason_code: 'certificate_revoked' }]);
  });

  t.test(`refused with ${version}: another CA's certificate`, async (t) => {
    const server = startWithCa();
    t.equal(
      outcomeOf(await dial(server, loginOf('carol'), certified(stranger, [root]))),
      'login_refused',
    );
    t.match(server.failures(), [{ reason_code: 'certificate_untrusted' }]);
  });

  t.test(`refused with ${version}: Success in place of the server's last flight`, async (t) => {
    let hasClientFlight = false;
    let flights = 0;
    tamper(t, 'compose', (all) => {
      const packet = eapIn(all);
      hasClientFlight =
        packet?.[4] === 13 && packet[5] === 0 && packet.length > 6 && ++flights === 2;
    });
    const success = [{ type: EAP, body: Buffer.of(3, 0, 0, 4) }];
    tamper(t, 'respond', () => (hasClientFlight ? success : undefined));
    const client = await dial(startWithCa(), loginOf('carol'), certified(carol, [root]));
    t.equal(outcomeOf(client), 'server_unproven');
  });
}

t.test('EAP-TLS keeps to a pattern in remote_id', async (t) => {
  const server = startWithCa({ remoteId: parseIdentity('alice') });
  await dial(server, loginOf('alice'), certified(carol, [root]));
  t.match(server.failures(), [{ reason_code: 'unknown_identity' }]);
});

for (const [title, data, reason] of [
  ['a flight that is announced as too long', 'c00001000100', /over 65536 bytes/],
  ['a flight without an end', `40${'00'.repeat(1000)}`, /over 65536 bytes/],
  ['fragments without data', '40', /over 200 rounds/],
  ['a length that is not met', '80000000050000', /do not add up/],
  ['what is not TLS', `00${'41'.repeat(40)}`, /TLS failed/],
]) {
  t.test(`refused: ${title}`, async (t) => {
    const server = startServer({}, certified(gateway, [root]));
    const body = Buffer.from(`020000000d${data}`, 'hex');
    body.writeUInt16BE(body.length, 2);
    // The client is kept answering by a type that it declines.
    tamper(t, 'respond', (all) => void (eapIn(all)?.[4] === 13 && (eapIn(all)[4] = 99)));
    tamper(t, 'compose', (all) =>
      eapIn(all)?.[4] === 3 ? [{ type: EAP, body: body.fill(eapIn(all)[1], 1, 2) }] : undefined,
    );
    server.dial(alice, trusting);
    await settle(server.world, () => server.failures().length > 0);
    t.match(server.failures(), [{ message: reason }]);
  });
}
