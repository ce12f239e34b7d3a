import t from 'tap';
import { parseAdded, readAdded, readRecord } from '#config/added.js';
import { hostSetup, needsOf } from '#gateway/tunnels/needs.js';
import { AUTH_KEY, gateway, ikeTunnel, OUT_KEY, PSK, tunnel, workspace } from './files.js';

const { load } = workspace(t);
const add = (file, text) => readAdded(parseAdded('added', text), load(file), {}).tunnels;

/** What the host is asked to route and guard for a tunnel. */
function guardOf(config) {
  const needs = needsOf(config, { order: 1, interfaceId: config.interface ? 1 : 0 });
  const { policies, snat } = hostSetup({ interface: {}, policies: [], tunnels: [config] }, [needs]);
  return { policies, snat, device: needs.device };
}

t.test('a record guards what its tunnel did, and holds no secret', async (t) => {
  const file = 'defaults: { snat: { from: 172.17.0.0/16, to: 10.1.0.5 } }\ntunnels:';
  const noSubnets = { local_subnets: undefined, remote_subnets: undefined };
  const shapes = [
    tunnel(),
    ikeTunnel({ remote: 'peer.example', remote_subnets: undefined }),
    ikeTunnel({ remote_subnets: '["10.3.0.7[tcp/5432]", 10.4.0.1-10.4.0.9]' }),
    ikeTunnel({ children: '{ one: { remote_subnets: 10.7.0.0/24 }, two: { start: wait } }' }),
    ikeTunnel({ nat: '[{ remote: 10.3.0.0/24, as: 10.202.0.0/24 }]' }),
    ikeTunnel({
      ...noSubnets,
      interface: '{ name: vti, routes: 10.8.0.0/16, guard: 10.9.0.0/16 }',
    }),
  ];
  for (const text of shapes) {
    const [{ config, record }] = add(file, text);
    t.strictSame(guardOf(readRecord(record).config), guardOf(config));
    t.notMatch(record, new RegExp([PSK, OUT_KEY, AUTH_KEY].join('|')));
  }
});

t.test('the first format of a record is read, and a later one refused', async (t) => {
  const record =
    '{"version":1,"name":"lab","keys":{"remote":"any","remote_subnets":["10.3.0.0/24"]}}';
  t.match(readRecord(record).config, { name: 'lab', enabled: false, isRemnant: true });
  t.throws(() => readRecord(record.replace(':1', ':2')), /cannot read \(version 2\).*espgate down/);
});

t.test('an added tunnel may not take an SPI that a running one receives', async (t) => {
  t.throws(
    () => add(gateway(), tunnel({}, 'more')),
    /already receives that SPI, in the tunnel lab/,
  );
});
