import t from 'tap';
import { G } from '../ike/support/pair.js';
import { u32 } from '../support/packets.js';
import {
  ACCEPT,
  answerTo,
  attributesOf,
  CHALLENGE,
  keysOf,
  msChapServer,
  RADIUS,
  REJECT,
} from './radius-server.js';
import { loginOf, outcomeOf, PASSWORD, startServer, usersOf } from './support.js';

/** `atAccept` may change the server's last answer, or give options for `answerTo`. */
function logIn(atAccept = () => {}, password = PASSWORD) {
  const server = startServer({
    radius: { ...RADIUS, accounting: { port: 1813, interimMs: 1000 } },
  });
  const [serve, requests] = [msChapServer(PASSWORD), []];
  server.eap.askRadius = ({ bytes, take, isAccounting }, done) => {
    requests.push(attributesOf(bytes));
    if (isAccounting) return () => {};
    const usual = serve(bytes);
    const changes = usual.code === ACCEPT && atAccept(bytes);
    const { code, attributes, keys = [], ...options } = { ...usual, ...changes };
    server.world.after(5, () =>
      done(take(answerTo(bytes, code, [...attributes, ...keys], options))),
    );
    return () => {};
  };
  const client = server.dial(loginOf('alice', password));
  server.world.run(1400);
  return { server, client, requests, session: server.connection.sessions[0] };
}

t.test('the server names the user, the addresses and the time', async (t) => {
  const attributes = [
    [1, 'Alice\n@corp'],
    [8, [10, 99, 0, 7]],
    [168, Buffer.from('fd990000000000000000000000000007', 'hex')],
    [27, u32(60)],
  ];
  const { server, requests, session } = logIn(() => ({ attributes }));
  t.same(session.handshake.login.user, {
    name: 'Alice\\u{a}@corp',
    addresses: ['10.99.0.7', 'fd99::7'],
  });
  t.same(
    [1, 31, 32].map((type) => `${requests[0][type]}`),
    ['alice', G.address, 'test'],
  );
  server.reload({ radius: RADIUS });
  server.world.run(58_000);
  t.notOk(session.isOver);
  server.world.run(2000);
  t.ok(session.isOver);
});

t.test('an address that leaves the choice to us is none', async (t) => {
  const { session } = logIn(() => ({ attributes: [[8, [255, 255, 255, 254]]] }));
  t.same(session.handshake.login.user, { name: 'alice', addresses: [] });
});

for (const [change, reason] of [
  [() => ({ macKey: null }), /lacks a Message-Authenticator/],
  [() => ({ macKey: 'another' }), /wrong Message-Authenticator/],
  [() => ({ attributes: [[80, Buffer.alloc(16)]] }), /lacks a Message-Authenticator/],
  [() => ({ secret: 'another' }), /another secret/],
  [() => ({ code: 5 }), /does not fit the request/],
  [() => ({ code: REJECT }), /refused it/],
  [() => ({ keys: [] }), /no MS-MPPE keys/],
  [(request) => ({ keys: keysOf(request, Buffer.alloc(32)) }), /does not fit the key from EAP/],
]) {
  t.test(`refused: ${reason.source}`, async (t) => {
    const { server } = logIn(change);
    t.same(server.users(), []);
    t.match(server.failures()[0], { message: reason, remote: G.address });
  });
}

t.test('a wrong password counts, even if the server would allow a retry', async (t) => {
  const { server, client, requests } = logIn(undefined, 'guess');
  t.same(
    [outcomeOf(client), server.ike.logins.failed, requests.length],
    ['password_refused', 1, 2],
  );
});

t.test('accounting counts past 4 GiB, and ends with the session', async (t) => {
  const { server, requests, session } = logIn(() => ({ attributes: [[85, u32(1)]] }));
  const { accounting } = session.handshake.login;
  const usage = { bytesIn: 2 * 2 ** 32 + 5, bytesOut: 2 ** 31, packetsIn: 3, packetsOut: 4 };
  const [first] = requests.splice(0);
  accounting.start(['10.99.0.7'], () => usage);
  server.world.run(90_000);
  accounting.stop('peer_dead');
  server.world.run(90_000);
  const numbers = (record, types) => types.map((type) => record[type].readUInt32BE());
  t.same(
    requests.flatMap((record) => numbers(record, [40])),
    [1, 3, 2],
    'at most one a minute',
  );
  t.same(numbers(requests[2], [42, 52, 43, 53, 47, 48, 49]), [5, 2, 2 ** 31, 0, 3, 4, 2]);
  t.same(requests[2][44], first[44]);
});

/** `count` clients at one address. `answer` gets each request, and its login's `msChapServer`. */
function crowd(count, password, answer = (bytes, serve) => serve(bytes)) {
  const server = startServer({ radius: RADIUS });
  const logins = new Map();
  server.eap.askRadius = ({ bytes, take }, done) => {
    const id = `${attributesOf(bytes)[44]}`;
    if (!logins.has(id)) logins.set(id, msChapServer(PASSWORD));
    const { code, attributes, keys = [] } = answer(bytes, logins.get(id));
    server.world.after(50, () => done(take(answerTo(bytes, code, [...attributes, ...keys]))));
    return () => {};
  };
  for (let index = 0; index < count; index++) server.dial(loginOf(`user${index}`, password));
  server.world.run(4000);
  return { server, tried: logins.size };
}

t.test('of guesses that arrive together, ten reach the server', async (t) => {
  t.equal(crowd(16, 'guess').tried, 10);
});

t.test('a guess counts even if the client leaves without a refusal, as after PEAP', async (t) => {
  // Another method in place of the verdict makes our client leave, and soon try again.
  const answer = (bytes, serve) =>
    attributesOf(bytes)[24]
      ? { code: CHALLENGE, attributes: [[79, [1, 51, 0, 6, 25, 0]]] }
      : serve(bytes);
  t.equal(crowd(8, 'guess', answer).tried, 10);
});

t.test('right passwords from one address cost it nothing', async (t) => {
  const { server } = crowd(24, PASSWORD);
  t.same(server.ike.logins, { succeeded: 24, failed: 0, throttled: 0, abandoned: 0 });
});

t.test('the sessions end when the tunnel no longer asks a RADIUS server', async (t) => {
  for (const logins of [{}, { users: usersOf({ alice: PASSWORD }) }]) {
    const { server, session } = logIn();
    server.reload(logins);
    t.ok(session.isOver);
  }
});
