// Stand-ins for the clients of phones and laptops against a pool, and the ways they fail elsewhere.
import t from 'tap';
import { workspace } from '../../config/files.js';
import { CLIENTS, WINDOWS_BY_HAND, WINDOWS_BY_REGISTRY } from './support/clients.js';
import { expireSoftly, rekey } from './support/pair.js';
import { Phone } from './support/phone.js';
import { remoteAccess } from './support/remote-access.js';
import { CREATE, INFO } from './support/script.js';

const { startServer } = remoteAccess(workspace(t).load);
const MINUTE_MS = 60_000;
const NO_PROPOSAL_CHOSEN = 14;
const CMDLET = /Windows.*group 2, SHA1.*Set-VpnConnectionIPsecConfiguration .*-DHGroup ECP256/;

function connected(habits, keys) {
  const scene = startServer(keys);
  const phone = new Phone(scene.world, habits);
  return { ...scene, phone, given: phone.connect() };
}

/** In long steps, but for the last minute, so that no step falls into the exchanges that follow. */
function wait(world, minutes) {
  world.tickMs = MINUTE_MS;
  world.run(Math.max(0, minutes - 1) * MINUTE_MS);
  world.tickMs = 1000;
  world.run(MINUTE_MS);
}

for (const [name, habits] of Object.entries(CLIENTS)) {
  t.test(`${name} connects, gets its DNS and routes, and rekeys at its own pace`, async (t) => {
    const { world, server, sessions, phone, given } = connected(habits);
    const inFamilies = (...pair) => pair.slice(0, habits.families.length);
    const traffic = {
      sources: inFamilies('10.99.0.1-10.99.0.1', 'fd99::1-fd99::1'),
      routes: inFamilies('10.1.0.0-10.1.0.255', 'fd00:1::-fd00:1::ffff:ffff:ffff:ffff'),
    };
    t.strictSame(given, {
      ...{ errors: [], ike: habits.gets[0], chosen: habits.gets[1], ...traffic },
      addresses: inFamilies('10.99.0.1', 'fd99::1'),
      servers: inFamilies('10.1.0.53', 'fd00:1::53'),
      domains: habits.asks.includes(25) ? ['corp.example', 'lab.example'] : [],
    });

    const { ike, child } = habits.rekeyMinutes;
    for (const minutes of [child, Math.min(child, ike - child)]) {
      wait(world, minutes);
      t.hasStrict(phone.rekeyChild(), { errors: [], chosen: habits.gets[2], ...traffic });
      t.hasStrict(phone.rekeyIke(), { errors: [], chosen: habits.gets[0] });
    }
    t.ok(phone.request(INFO, []), 'the newest IKE SA works');
    t.hasStrict(sessions(), [{ id: 1, addresses: given.addresses }]);
    t.strictSame(
      phone.requests.filter(({ exchange }) => exchange === CREATE),
      [],
      'the server began no rekey',
    );
    t.strictSame(server.warnings, []);
  });
}

t.test('Windows as it is set up by hand is refused, and the log has the command', async (t) => {
  const { server, given } = connected(WINDOWS_BY_HAND);
  t.strictSame(given.errors, [NO_PROPOSAL_CHOSEN]);
  t.match(server.log.at(-1), { level: 'warn', message: CMDLET, remote: '203.0.113.9' });
  t.match(server.connection.report(), { state: 'waiting', problem: { code: 'no_proposal' } });
});

t.test(
  'Windows that has only a better group is told of SHA1, and of group 2 at a rekey',
  async (t) => {
    t.match(connected(WINDOWS_BY_REGISTRY).server.warnings, [CMDLET]);
    const { server, phone, given } = connected(WINDOWS_BY_REGISTRY, { esp: 'aes256-sha1' });
    t.hasStrict(given, { errors: [], ike: 'aes256 prfsha256 sha256 g14' });
    t.strictSame(phone.rekeyIke().errors, [NO_PROPOSAL_CHOSEN]);
    t.match(server.warnings.at(-1), CMDLET);
    t.ok(phone.request(INFO, []), 'the old IKE SA stays');
  },
);

t.test(
  'our rekey names no group to a client without PFS, and its refusal costs no SA',
  async (t) => {
    const { world, server, sessions, phone } = connected(CLIENTS['Windows, after the cmdlet']);
    const namesGroup = ({ offers }) => offers.flat().some((name) => /^g\d/.test(name));
    expireSoftly(server);
    world.run(500);
    t.strictSame(phone.requests.map(namesGroup), [false]);
    world.runUntil(() => phone.requests.length === 2);
    t.ok(namesGroup(phone.requests[1]), 'the next attempt is for a client that insists on PFS');
    t.strictSame([sessions().length, server.installed.size], [1, 1]);
    t.strictSame(phone.rekeyChild().errors, [], "the client's own rekey still works");
  },
);

t.test('our rekey offers PFS to a client that has used it', async (t) => {
  const { world, server, phone } = connected(CLIENTS['macOS 14']);
  phone.rekeyChild();
  rekey(server);
  world.run(500);
  t.ok(phone.requests[0].offers[0].includes('g19'));
});

t.test("a client's first proposal wins over the order of ours", async (t) => {
  const ike = ['aes256-sha256-modp2048-ecp256', 'aes256gcm16-prfsha256-ecp256'];
  const { phone, given } = connected(CLIENTS['macOS 14'], {
    ike,
    esp: ['aes256-sha256', 'aes256gcm16'],
  });
  t.hasStrict(given, { ike: 'gcm256 prfsha256 g19', chosen: 'gcm256' });
  t.equal(phone.rekeyIke({}).chosen, 'gcm256 prfsha256 g19');
});

t.test('a phone that moves still rekeys, and is checked where it now is', async (t) => {
  const { world, sessions, phone } = connected(CLIENTS['iOS 16']);
  phone.moveTo('198.51.100.77');
  t.strictSame([phone.rekeyChild().errors, phone.rekeyIke().errors], [[], []]);
  world.sent.length = 0;
  wait(world, 8);
  t.strictSame([...new Set(world.sent.map(({ remote }) => remote.address))], ['198.51.100.77']);
  t.hasStrict(sessions(), [{ remote: { address: '198.51.100.77' } }]);
});

t.test('an idle phone is checked seldom, and one that is gone loses its address', async (t) => {
  const { world, server, phone } = connected(CLIENTS.Android);
  wait(world, 60);
  t.ok(
    phone.requests.length >= 9 && phone.requests.length <= 12,
    `${phone.requests.length} checks`,
  );
  phone.isOn = false;
  wait(world, 10);
  t.hasStrict(server.connection.reportPool(), { sessionCount: 0, addresses: [{ used: 0 }] });
});

t.test('a phone that connects again every minute, from anywhere, keeps one address', async (t) => {
  const { world, sessions } = startServer();
  const addresses = new Set();
  for (let minute = 1; minute <= 10; minute++) {
    const phone = new Phone(world, CLIENTS['macOS 14'], { at: `203.0.113.${minute}` });
    addresses.add(phone.connect().addresses.join(' '));
    phone.isOn = false;
    world.run(MINUTE_MS);
  }
  t.strictSame([...addresses], ['10.99.0.1 fd99::1']);
  t.equal(sessions().length, 1);
});

t.test('devices behind one NAT stay side by side, even under one name', async (t) => {
  const { world, sessions } = startServer();
  const phones = ['anna', 'anna', 'anna', 'ben'].map(
    (name) => new Phone(world, CLIENTS['macOS 14'], { name }),
  );
  t.strictSame(
    phones.map((phone) => phone.connect().addresses[0]),
    ['10.99.0.1', '10.99.0.2', '10.99.0.3', '10.99.0.4'],
  );
  wait(world, 20);
  t.strictSame(
    phones.flatMap((phone) => phone.rekeyChild().errors),
    [],
  );
  t.strictSame(
    sessions().map(({ remote }) => remote.port),
    [40_000, 40_001, 40_002, 40_003],
  );
});
