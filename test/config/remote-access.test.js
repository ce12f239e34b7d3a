// The keys of a pool, and of a client that dials in to one.
import t from 'tap';
import { formatSelector } from '#ipsec/spd/selector.js';
import { ikeGateway, ikeTunnel, workspace } from './files.js';

const { load, onlyMistake, warnings } = workspace(t);
const SERVER = { remote: 'any', remote_subnets: undefined, pool: '10.99.0.0/24' };
const CLIENT = { local_subnets: undefined, virtual_ip: true };
const tunnelOf = (keys) => load(ikeGateway(keys)).config.tunnels[0];
const text = (selectors) => selectors.map(formatSelector).join(' ');

t.test(
  'a pool is the remote side, and lends neither network nor broadcast addresses',
  async (t) => {
    const { pool, keying, pathMtu } = tunnelOf({
      ...SERVER,
      local_subnets: '[10.1.0.0/24, "fd00:1::/64"]',
      pool: '[10.99.0.0/24, 10.98.0.0-10.98.0.4, 10.97.0.0/31, "fd99::/126"]',
    });
    t.equal(
      text(pool.ranges),
      '10.97.0.0/31 10.98.0.0-10.98.0.4 10.99.0.1-10.99.0.254 fd99::1-fd99::3',
    );
    t.equal(text(keying.children[0].remoteSubnets), text(pool.networks));
    t.strictSame([keying.remoteId, keying.rsaPadding, pathMtu], ['any', 'pkcs1', 1400]);
    const { children } = tunnelOf({ ...SERVER, client_to_client: true }).keying;
    t.equal(text(children[0].localSubnets), '10.1.0.0/24 10.99.0.0/24');
  },
);

t.test('a client has a device of its own, and asks for the families that it routes', async (t) => {
  const { interface: device, keying } = tunnelOf(CLIENT);
  t.strictSame(
    [device.name, text(device.routes), keying.virtualIp],
    ['esp-lab', '10.3.0.0/24', [4]],
  );
  t.strictSame(tunnelOf({ ...CLIENT, remote_subnets: undefined }).keying.virtualIp, [4, 6]);
  t.equal(tunnelOf({ ...CLIENT, interface: '{ name: vpn0 }' }).interface.name, 'vpn0');
  const long = ['a', 'b'].map((end) => ikeTunnel(CLIENT, `head-office-north-${end}`));
  const names = load(`tunnels:\n${long.join('')}`).config.tunnels.map((one) => one.interface.name);
  t.match(names, [/^esp-head-of\w{4}$/, /^esp-head-of\w{4}$/]);
});

t.test('defaults that are meant for other tunnels are not inherited', async (t) => {
  const defaults = 'defaults: { remote_subnets: 10.7.0.0/24, unique: true, masquerade: true }';
  const tunnels = ikeTunnel(SERVER, 'staff') + ikeTunnel({}, 'site');
  t.hasStrict(load(`${defaults}\ntunnels:\n${tunnels}`).config.tunnels, [
    { pool: { masquerade: true }, keying: { unique: false } },
    { keying: { unique: true, pool: undefined } },
  ]);
});

t.test('mistakes', async (t) => {
  for (const [keys, expected] of [
    [{ ...SERVER, remote_subnets: '10.3.0.0/24' }, /remote_subnets: this cannot stand beside pool/],
    [{ ...SERVER, local_subnets: undefined }, /nothing says what the clients may reach/],
    [{ ...SERVER, pool: '0.0.0.0/0' }, /addresses that no client can use/],
    [{ ...SERVER, pool: '10.99.0.1/24' }, /host bits/],
    [{ ...SERVER, dns: '{ domains: corp.example }' }, /servers is missing/],
    [{ ...SERVER, dns: '{ servers: 10.1.0.53, domains: "a b" }' }, /not a domain name/],
    [{ masquerade: true }, /this is for the clients of a pool/],
    [{ virtual_ip: true }, /local_subnets: this cannot stand beside virtual_ip/],
    [{ ...CLIENT, start: 'wait' }, /only the end that connects can ask/],
    [{ ...CLIENT, start: 'on-demand', remote_subnets: undefined }, /no packet can make the demand/],
  ]) {
    t.match(onlyMistake(ikeGateway(keys)), expected);
  }
});

t.test('a fixed address outside the pool gets a warning', async (t) => {
  const users = '{ anna: { password: long enough for tests, address: 10.98.0.7 } }';
  t.match(warnings(ikeGateway({ ...SERVER, users })).join(), /anna has the address 10.98.0.7/);
});

t.test('name servers that clients would not use get a warning', async (t) => {
  const of = (dns, keys) => warnings(ikeGateway({ ...SERVER, dns, ...keys })).join('\n');
  t.match(of('{ servers: 10.1.0.53 }'), /Apple devices ask these servers nothing/);
  t.match(of('{ servers: 10.7.0.53, domains: corp.example }'), /not among the local subnets/);
  t.equal(of('{ servers: 10.1.0.53, domains: corp.example }'), '');
  t.equal(of('{ servers: 10.1.0.53 }', { local_subnets: '0.0.0.0/0' }), '');
});
