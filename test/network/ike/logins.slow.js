// Logins with strongSwan as client and as server, and with FreeRADIUS behind us.
import t from 'tap';
import { Pki } from '../../support/certificates.js';
import { debianRoot, inRoot } from '../support/debian.js';
import { startFreeRadius } from '../support/freeradius.js';
import { startGateway } from '../support/gateway.js';
import { ikeTunnel, PSK, SECRETS, translate } from '../support/ike.js';
import { createLine } from '../support/index.js';
import { connection, PLUGINS, startStrongSwan } from '../support/strongswan.js';

const NAME = 'vpn.example.org';
const POOL = '10.99.0.0/24';
const PACKAGES = [
  ...['strongswan-charon', 'strongswan-swanctl', 'libstrongswan-standard-plugins'],
  ...['libcharon-extra-plugins', 'libcharon-extauth-plugins', 'libstrongswan-extra-plugins'],
];
const PASSWORD = 'made up, with ü';
const RADIUS_SECRET = 'made up for RADIUS';

const pki = new Pki(t.testdir());
const root = pki.authority('root');
const server = root.issue('server', { names: [`DNS:${NAME}`], key: 'rsa2048' });
const carol = root.issue('carol', { names: ['email:carol@example.org'], key: 'rsa2048' });
const keysOf = ({ certFile, keyFile }) => ({ cert: certFile, key: { file: keyFile } });

const DIALLING = { vips: '0.0.0.0', child: { local_ts: 'dynamic' } };
const SERVING = { pools: 'lab', child: { remote_ts: 'dynamic' } };

/** strongSwan as `own`, with one connection for each entry, whose child has the same name. */
async function startPeer(line, own, entries, { tlsVersion = '1.2', outer } = {}) {
  const connections = Object.entries(entries).map(([name, keys]) => {
    const { children, ...common } = connection(line, 'p', {
      ...(own === server ? SERVING : DIALLING),
      ...keys,
      outer,
    });
    return [name, { ...common, children: { [name]: children.lab } }];
  });
  const configuration = {
    connections: Object.fromEntries(connections),
    pools: { lab: { addrs: POOL } },
    secrets: {
      ...SECRETS,
      eap: { id: 'alice', secret: PASSWORD },
      eap2: { id: 'bob', secret: 'x' },
    },
    credentials: { x509ca: [root.certFile], x509: [own.certFile], private: [own.keyFile] },
  };
  const plugins = `${PLUGINS} eap-identity eap-mschapv2 eap-md5 eap-tls`;
  const settings = { tls: { version_max: tlsVersion } };
  // That of Debian 12 is older than RFC 9190.
  const wrapper = tlsVersion === '1.3' ? inRoot(await debianRoot('trixie', PACKAGES)) : [];
  return startStrongSwan(line.p, configuration, { plugins, settings, wrapper });
}

const remote = { auth: 'pubkey', id: NAME };
const CLIENTS = {
  // As Windows: its address for an identity, and no name for the server.
  password: { local: { auth: 'eap-mschapv2', eap_id: 'alice' }, remote: { auth: 'pubkey' } },
  tls: { local: { auth: 'eap-tls', id: 'carol@example.org' }, remote },
  plain: { local: { auth: 'pubkey', id: 'carol@example.org' }, remote },
  wrong: { local: { auth: 'eap-mschapv2', id: 'bob' }, remote },
  md5: { local: { auth: 'eap-md5', id: 'alice' }, remote },
};

function serverConfig(line, keys) {
  const own = { remote: 'any', psk: undefined, ...keysOf(server), ca: root.certFile };
  return {
    tunnels: {
      lab: ikeTunnel(line, 'g', { ...own, pool: POOL, remote_subnets: undefined, ...keys }),
    },
  };
}

const ping = (node, to, from) =>
  node.run(['ping', '-c1', '-w15', '-i0.2', ...(from ? ['-I', from] : []), to]);

/** Gives the address that the client got. */
async function visit({ a, p }, peer, name, meanwhile) {
  const [, address] = (await peer.initiate({ child: name })).match(/new virtual IP (\S+)/);
  await ping(p, a.address[4], address);
  await meanwhile?.();
  await peer.terminate({ ike: name });
  return address;
}

const loginsIn = ({ log }) =>
  [...log.matchAll(/logged in.* user=(\S+) method=(\S+)/g)].map((all) => all.slice(1));

for (const [version, outer] of [
  ['1.2', 4],
  ['1.3', 6],
]) {
  t.test(`strongSwan logs in over IPv${outer}, with TLS ${version}`, async (t) => {
    const line = await createLine(t);
    const users = { alice: { password: PASSWORD }, bob: { password: 'not x' }, carol: {} };
    const [gateway, peer] = await Promise.all([
      startGateway(line.g, serverConfig(line, { users })),
      startPeer(line, carol, CLIENTS, { tlsVersion: version, outer }),
    ]);
    for (const name of ['password', 'tls', 'plain']) await visit(line, peer, name);
    t.match(peer.log, `negotiated TLS ${version}`);
    t.same(loginsIn(gateway), [
      ['alice', 'password'],
      ['carol', 'eap-tls'],
      ['carol', 'certificate'],
    ]);
    if (version === '1.3') return;
    await t.rejects(peer.initiate({ child: 'wrong' }), /ERROR_AUTHENTICATION_FAILURE/);
    t.match(gateway.log, /login failed: the password is wrong.* user=bob remote=198.51.100.1/);

    await peer.initiate({ child: 'password' });
    gateway.rewrite(serverConfig(line, { users: { alice: users.alice } }));
    await gateway.ask('reload');
    await ping(line.p, line.a.address[4]);
    gateway.rewrite(serverConfig(line, { users: { bob: users.bob } }));
    await gateway.ask('reload');
    await peer.process.until('being disconnected', async () => (await peer.sas()).length === 0);
    t.same((await gateway.status()).logins, {
      succeeded: 4,
      failed: 1,
      throttled: 0,
      abandoned: 0,
    });
    t.notMatch(gateway.log, PASSWORD);
  });
}

const byPassword = { login: { user: 'alice', password: PASSWORD } };
const byTls = { login: { user: 'carol@example.org' }, ...keysOf(carol) };
const signing = { auth: 'pubkey', certs: server.certFile };

for (const [title, ours, local, auth, version, outer] of [
  ['a password', byPassword, signing, 'eap-mschapv2'],
  [
    'a password, after its PSK',
    { ...byPassword, psk: PSK, ca: undefined },
    { auth: 'psk', id: NAME },
    'eap-mschapv2',
  ],
  ['EAP-TLS 1.2', byTls, signing, 'eap-tls', '1.2'],
  ['EAP-TLS 1.3, over IPv6', byTls, signing, 'eap-tls', '1.3', 6],
]) {
  t.test(`we log in to strongSwan by ${title}`, async (t) => {
    const line = await createLine(t);
    const lab = { local: { id: NAME, ...local }, remote: { auth, eap_id: '%any' } };
    const peer = await startPeer(line, server, { lab }, { tlsVersion: version, outer });
    const keys = {
      psk: undefined,
      ca: root.certFile,
      remote_id: NAME,
      virtual_ip: true,
      local_subnets: undefined,
      outer,
      ...ours,
    };
    const gateway = await startGateway(line.g, { tunnels: { lab: ikeTunnel(line, 'g', keys) } });
    await gateway.until('up');
    await ping(line.g, line.b.address[4]);
    t.match(peer.log, version ? `negotiated TLS ${version}` : 'EAP_MSCHAPV2 succeeded');
  });
}

t.test('FreeRADIUS checks the logins of a client behind NAT', async (t) => {
  const line = await createLine(t);
  await translate(line, 'p', '192.0.2.254:5000-5999');
  const users = `alice Cleartext-Password := "${PASSWORD}"\n\tClass = 0x4142, Framed-IP-Address = 10.99.0.77\nbob Cleartext-Password := "y"\n`;
  const [radius, gateway, peer] = await Promise.all([
    startFreeRadius(line.g, { users, secret: RADIUS_SECRET, own: server, ca: root }),
    startGateway(
      line.g,
      serverConfig(line, { radius: { server: '127.0.0.1', secret: RADIUS_SECRET, interim: '1s' } }),
    ),
    startPeer(line, carol, CLIENTS),
  ]);
  const recordOf = (status) =>
    radius.process.until(status, () =>
      radius.records().find((each) => each['Acct-Status-Type'] === status),
    );
  t.equal(await visit(line, peer, 'password', () => recordOf('Interim-Update')), '10.99.0.77');
  const [start, stop] = [await recordOf('Start'), await recordOf('Stop')];
  t.has(start, {
    'User-Name': 'alice',
    'Framed-IP-Address': '10.99.0.77',
    'Calling-Station-Id': '192.0.2.254',
    Class: '0x4142',
  });
  t.has(stop, {
    'Acct-Session-Id': start['Acct-Session-Id'],
    'Acct-Terminate-Cause': 'User-Request',
  });
  for (const way of ['Input', 'Output']) {
    t.ok(stop[`Acct-${way}-Packets`] > 0);
    t.equal(Number(stop[`Acct-${way}-Octets`]), 84 * stop[`Acct-${way}-Packets`]);
  }
  for (const name of ['tls', 'md5']) await visit(line, peer, name);
  t.same(
    loginsIn(gateway),
    ['alice', 'carol@example.org', 'alice'].map((name) => [name, 'radius']),
  );
  await t.rejects(peer.initiate({ child: 'wrong' }), /EAP_FAILURE|AUTHENTICATION_FAILURE/);
  t.match(gateway.log, /login failed: the RADIUS server refused it/);
  t.notMatch(gateway.log, RADIUS_SECRET);

  await peer.initiate({ child: 'plain' });
  await gateway.stop();
  t.has(radius.records().at(-1), { 'User-Name': 'carol', 'Acct-Terminate-Cause': 'Admin-Reset' });
});
