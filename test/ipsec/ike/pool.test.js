// Who gets which address, what a client may then do, and what each end says if the other has no part in it.
import t from 'tap';
import { AddressPool } from '#ipsec/ike/negotiation/address-pool.js';
import { formatSelector } from '#ipsec/spd/selector.js';
import { workspace } from '../../config/files.js';
import { range } from '../support/packets.js';
import { net } from '../support/rig.js';
import { CLIENTS } from './support/clients.js';
import { G, P, problemOf, rekey, startEnd, stateOf } from './support/pair.js';
import { Phone } from './support/phone.js';
import { POOL, remoteAccess } from './support/remote-access.js';
import { World } from './support/world.js';

const { keyingOf, startClient, startServer } = remoteAccess(workspace(t).load);
const INTERNAL_ADDRESS_FAILURE = 36;
const phoneOf = (world, name) => new Phone(world, CLIENTS.ChromeOS, { name });
const addressOf = (phone, options) => phone.connect(options).addresses[0];

t.test(
  'a client takes its address and DNS, and traffic passes through rekeys from both ends',
  async (t) => {
    const { world, server, sessions } = startServer();
    const client = startClient(world, P.address);
    t.strictSame(client.connection.assignment, {
      addresses: ['10.99.0.1', 'fd99::1'],
      dns: { servers: ['10.1.0.53', 'fd00:1::53'], domains: ['corp.example', 'lab.example'] },
    });
    for (const site of [client, server]) {
      const outcome = rekey(site);
      world.run(5000);
      t.strictSame([outcome, stateOf(site)], [['done'], 'up']);
      t.ok(world.reaches(client, '10.99.0.1', server, G.host));
      t.ok(world.reaches(server, 'fd00:1::2', client, 'fd99::1'));
    }
    t.equal(sessions()[0].bytesIn, 2 * server.delivered[0].length, 'bytes add up over rekeys');

    for (const site of [client, server]) site.connection.close();
    world.run(80_000);
    for (const site of [client, server])
      t.strictSame(site.ike.inventory, { sas: 0, children: 0, timers: 0 });
  },
);

t.test("a packet with another client's address as its source is dropped", async (t) => {
  const { world, server } = startServer();
  startClient(world, P.address);
  const client = startClient(world, '198.51.100.2', {
    start: 'on-demand',
    remote_subnets: G.subnet,
  });
  const { install } = client.keying;
  client.keying.install = (params) => install({ ...params, local: params.policy.local });
  client.connection.restart();
  world.run(3000);
  t.ok(world.reaches(client, '10.99.0.2', server, G.host));
  t.notOk(world.reaches(client, '10.99.0.1', server, G.host));
  t.strictSame(server.losses, { selector_mismatch: 1 });
});

t.test(
  'a further Child SA is for the same address, however much the client asks for',
  async (t) => {
    const phone = phoneOf(startServer().world);
    phone.connect();
    t.strictSame(phone.rekeyChild({}, false).sources, ['10.99.0.1-10.99.0.1']);
  },
);

t.test(
  'an address is kept for its client until no other is left, and a full pool refuses',
  async (t) => {
    const { world, server, sessions } = startServer({ pool: '10.99.0.0/30' });
    const [anna, ben, cleo] = ['anna', 'ben', 'cleo'].map((name) => phoneOf(world, name));
    t.equal(addressOf(anna), '10.99.0.1');
    anna.hangUp();
    t.strictSame([addressOf(ben), addressOf(anna)], ['10.99.0.2', '10.99.0.1']);

    t.hasStrict(cleo.connect(), { errors: [INTERNAL_ADDRESS_FAILURE], chosen: undefined });
    t.match(server.connection.report(), { state: 'up', problem: { code: 'pool_full' } });
    world.run(1000);
    t.match(cleo.requests, [{ isDelete: true }]);
    t.equal(server.warnings.filter((line) => /make pool larger/.test(line)).length, 1);
    const client = startClient(world, P.address);
    world.run(300_000);
    t.match(problemOf(client), { code: 'no_virtual_ip', reason: /pool is full/ });
    const attempts = world.sentBy(client, 'AUTH request').length;
    t.ok(attempts > 3 && attempts < 30, `espgate tries again, ever more slowly: ${attempts}`);
    client.connection.close();

    ben.hangUp();
    t.equal(addressOf(cleo), '10.99.0.2');
    t.strictSame(
      sessions().map(({ user }) => user),
      ['anna', 'cleo'],
    );
    t.equal(problemOf(server), undefined);
  },
);

t.test(
  "a client gets the address that it asks for, unless that is another's or no part of the pool",
  async (t) => {
    const { world } = startServer();
    const asking = (name, address) => addressOf(phoneOf(world, name), { asks: [[1, address]] });
    t.equal(asking('anna', '10.99.0.77'), '10.99.0.77');
    const refused = ['10.99.0.77', '10.1.0.2', '10.99.0.255', '0.0.0.0'];
    t.strictSame(
      refused.map((address, index) => asking(`other${index}`, address)),
      ['10.99.0.1', '10.99.0.2', '10.99.0.3', '10.99.0.4'],
    );
  },
);

t.test(
  'a client that authenticates again keeps its address, and its old session goes',
  async (t) => {
    const { world, sessions, server } = startServer();
    const [old, fresh] = [phoneOf(world), phoneOf(world)];
    const asks = [[1, addressOf(old)]];
    t.equal(addressOf(fresh, { asks, isInitialContact: false }), '10.99.0.1');
    t.equal(sessions().length, 2);
    old.rekeyIke();
    world.run(5000);
    t.strictSame(
      sessions().map(({ id }) => id),
      [2],
    );
    t.hasStrict(server.connection.reportPool().addresses, [{ used: 1 }]);
  },
);

t.test('two devices with one profile do not take an address from each other', async (t) => {
  const password = 'long enough for tests';
  const { world, server, sessions } = startServer({ users: { anna: { password } } });
  const logIn = (address) => startClient(world, address, { login: { user: 'anna', password } });
  const sleeper = logIn('198.51.100.1');
  world.sites.delete(sleeper.address);
  const other = logIn('198.51.100.2');
  world.run(5000);
  t.equal(other.connection.assignment.addresses[0], '10.99.0.1', 'the silent one has made way');

  world.sites.set(sleeper.address, sleeper);
  sleeper.connection.restart();
  world.run(120_000);
  t.strictSame(
    sessions().map(({ id, addresses }) => [id, addresses[0]]),
    [
      [2, '10.99.0.1'],
      [3, '10.99.0.2'],
    ],
  );
  t.ok(world.reaches(other, '10.99.0.1', server, G.host));
  t.ok(world.reaches(sleeper, '10.99.0.2', server, G.host));
});

t.test('users', async (t) => {
  const password = 'long enough for tests';
  const users = {
    anna: { password, address: '10.99.0.1', subnets: ['10.1.0.7'] },
    ben: { password },
  };
  const { world, server, sessions } = startServer({ users });
  let count = 0;
  const logIn = (user, keys) =>
    startClient(world, `198.51.100.${++count}`, { login: { user, password }, ...keys });
  const given = ({ connection }) => connection.assignment.addresses[0];

  const ben = logIn('ben', { local_id: 'anna' });
  t.equal(
    given(ben),
    '10.99.0.2',
    "a fixed address is nobody else's, whatever a device calls itself",
  );
  const [anna, tablet] = [logIn('CORP\\Anna', { local_id: '192.168.0.2' }), logIn('anna')];
  t.strictSame(
    [anna, tablet].map(given),
    ['10.99.0.1', '10.99.0.3'],
    'it goes to the first device',
  );
  t.strictSame(
    sessions().map(({ user }) => user),
    ['ben', 'anna', 'anna'],
  );

  t.ok(world.reaches(anna, '10.99.0.1', server, '10.1.0.7'));
  t.notOk(world.reaches(anna, '10.99.0.1', server, G.host), 'a user reaches only their subnets');
  t.strictSame(
    server.connection.report().children.map(({ local }) => local.map(formatSelector).join()),
    ['10.1.0.0/24,fd00:1::/64', '10.1.0.7/32', '10.1.0.7/32'],
    'and it is the server that sees to it',
  );

  world.sites.delete(anna.address);
  const moved = logIn('anna', { local_id: '192.168.7.2' });
  t.equal(given(moved), '10.99.0.1', 'and follows that device to another network');
  t.ok(world.reaches(tablet, '10.99.0.3', server, '10.1.0.7'));

  const cleo = { password, address: '10.99.0.2' };
  server.connection.setCredentials(keyingOf({ ...POOL, users: { ...users, cleo } }).credentials);
  t.equal(sessions().length, 3, 'a new user ends no session');
  t.equal(given(logIn('cleo')), '10.99.0.2', 'but takes their address from whoever had it');
  world.runUntil(() => given(ben) === '10.99.0.4');
});

t.test('a client has its address again after a restart of the server', async (t) => {
  const { world } = startServer();
  addressOf(phoneOf(world));
  const client = startClient(world, P.address);
  const { sessions } = startServer({}, world);
  world.runUntil(() => sessions().length > 0);
  t.strictSame(client.connection.assignment.addresses[0], '10.99.0.2');
  t.strictSame(sessions()[0].addresses[0], '10.99.0.2');
});

t.test('a client whose SAs went with the packet thread is made to connect again', async (t) => {
  const { world, server } = startServer();
  const client = startClient(world, P.address);
  server.replaceEngine();
  world.runUntil(() => server.installs === 2);
  t.ok(world.reaches(client, '10.99.0.1', server, G.host));
});

t.test('ends that disagree on a virtual IP both say so', async (t) => {
  const { world, server } = startServer();
  const fixed = startClient(world, P.address, {
    virtual_ip: false,
    local_subnets: P.subnet,
    remote_subnets: G.subnet,
  });
  t.match(fixed.warnings[0], /wants to assign us an address; set "virtual_ip: true"/);
  t.match(problemOf(fixed), { code: 'virtual_ip_required' });
  t.match(server.warnings[0], /asks for no virtual IP/);
  t.match(phoneOf(startServer({ pool: 'fd99::/112' }).world).connect().errors, [
    INTERNAL_ADDRESS_FAILURE,
  ]);

  for (const remote of [[P.subnet], ['fd00:2::/64']]) {
    const other = new World();
    const site = startEnd(other, 'g', {
      child: { start: 'wait', remote, local: [G.subnet, 'fd00:1::/64'] },
    });
    const client = startClient(other, P.address, { remote_subnets: G.subnet });
    t.match(problemOf(client), { code: 'no_virtual_ip' });
    t.match(site.warnings[0], /asks for a virtual IP, and this tunnel has no pool/);
    t.equal(client.installs, 0);
  }
});

t.test(
  'a huge pool remembers a bounded number of clients, and lends no reserved address',
  async (t) => {
    const pool = new AddressPool([net('10.0.0.0/8')], (address) => address === '10.0.0.1');
    const lent = new Set();
    for (const client of range(20_010)) {
      const address = pool.choose(`${client}`);
      pool.hold(address, `${client}`, client);
      pool.release(address, client);
      lent.add(address);
    }
    t.strictSame([lent.size, lent.has('10.0.0.1'), pool.used], [20_000, false, 0]);
    t.not(pool.choose('anyone', '10.0.0.1'), '10.0.0.1');
  },
);

t.test('a client that got no address gets no Child SA before its session ends', async (t) => {
  const FAILED_CP_REQUIRED = 37;
  const { world, server } = startServer();
  const { connection } = server;
  const establish = connection.establish.bind(connection);
  // As if the next request came in the same batch of datagrams, before any timer.
  connection.establish = (...args) => Object.assign(establish(...args), { endSoon() {} });
  const phone = phoneOf(world, 'anna');
  phone.connect({ asks: [] });
  t.hasStrict(phone.rekeyChild(undefined, false), { errors: [FAILED_CP_REQUIRED], sources: [] });
});

t.test("a user's seventeenth session takes the place of a silent one", async (t) => {
  const password = 'long enough for tests';
  const users = { anna: { password }, ben: { password } };
  const { world, server, sessions } = startServer({ users });
  const logIn = (user, host) =>
    startClient(world, `198.51.100.${host}`, {
      login: { user, password },
      local_id: `device${host}`,
    });
  for (const host of range(16, 1)) logIn('anna', host);
  world.sites.delete('198.51.100.5');
  for (const session of server.connection.sessions.toSpliced(4, 1)) session.checkLiveness();
  world.run(1000);
  const [silent] = sessions().splice(4, 1);
  logIn('anna', 17);
  logIn('ben', 18);
  t.strictSame(
    sessions().map(({ user }) => user),
    [...Array(16).fill('anna'), 'ben'],
  );
  t.notOk(sessions().some(({ id }) => id === silent.id));
});
