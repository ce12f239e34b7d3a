// With PEAP, a RADIUS server accepts a valid user under any outer name.
import t from 'tap';
import { workspace } from '../../config/files.js';
import { remoteAccess } from '../ike/support/remote-access.js';
import { ACCEPT, answerTo, msChapServer, SECRET } from './radius-server.js';
import { EAP, PASSWORD, tamper } from './support.js';

const [PEAP, MSCHAPV2, TYPE_AT] = [25, 26, 4];
const [USER_NAME, FRAMED_IP_ADDRESS, EAP_MESSAGE] = [1, 8, 79];
const { startClient, startServer } = remoteAccess(workspace(t).load);
const withType = (eap, type) => Buffer.from(eap).fill(type, TYPE_AT, TYPE_AT + 1);

/** Our client has no PEAP, so MSCHAPv2 goes by that number between the gateway and RADIUS. */
function start(t, keys) {
  const radius = { server: '127.0.0.1', secret: `${SECRET}` };
  const { world, server } = startServer({ radius, ...keys });
  const subnets = {
    virtual_ip: false,
    local_subnets: '10.99.0.0/24',
    remote_subnets: '10.1.0.0/24',
  };
  tamper(t, 'respond', (payloads) =>
    payloads.map(({ type, body }, index) =>
      type === EAP && body[TYPE_AT] === PEAP
        ? { type, body: withType(body, MSCHAPV2) }
        : payloads[index],
    ),
  );
  let count = 0;
  function logIn(user, method, accepted = []) {
    const serve = msChapServer(PASSWORD);
    server.eap.askRadius = ({ bytes, take, isAccounting }, done) => {
      if (isAccounting) return () => {};
      const { code, attributes, keys } = serve(bytes);
      const all =
        code === ACCEPT
          ? [...accepted, ...keys]
          : attributes.with(0, [EAP_MESSAGE, withType(attributes[0][1], method)]);
      world.after(5, () => done(take(answerTo(bytes, code, all))));
      return () => {};
    };
    const login = { user, password: PASSWORD };
    const client = startClient(world, `198.51.100.${++count}`, {
      login,
      local_id: 'laptop',
      ...(keys && subnets),
    });
    return { client, address: client.connection.assignment?.addresses[0] };
  }
  return { world, server, logIn };
}

for (const [claimed, returned, isProven] of [
  ['alice', undefined, false],
  ['alice', 'alice', false],
  ['Alice@corp', 'alice', false],
  ['anonymous', 'alice', true],
]) {
  t.test(`${claimed}, returned as ${returned}, is ${isProven ? '' : 'not '}alice`, async (t) => {
    const { world, server, logIn } = start(t);
    const fixed = [FRAMED_IP_ADDRESS, [10, 99, 0, 7]];
    const alice = logIn('alice', MSCHAPV2, [fixed]);
    const [session] = server.connection.sessions;
    world.sites.delete(alice.client.address);
    const { address } = logIn(claimed, PEAP, [fixed, ...(returned ? [[USER_NAME, returned]] : [])]);
    t.same([session.isOver, address], [isProven, isProven ? '10.99.0.7' : '10.99.0.1']);
  });
}

t.test('an unproven name does not get the address that is kept for that user', async (t) => {
  const { logIn } = start(t);
  logIn('alice', MSCHAPV2).client.connection.close();
  t.same(
    [logIn('alice', PEAP).address, logIn('alice', MSCHAPV2).address],
    ['10.99.0.2', '10.99.0.1'],
  );
});

t.test('without a pool, its INITIAL_CONTACT ends no session either', async (t) => {
  const site = {
    pool: undefined,
    dns: undefined,
    remote_id: 'any',
    remote_subnets: '10.99.0.0/24',
  };
  const { server, logIn } = start(t, site);
  logIn('alice', MSCHAPV2);
  const [session] = server.connection.sessions;
  logIn('alice', PEAP);
  t.same([server.ike.logins.succeeded > 1, session.isOver], [true, false]);
});
