// Remote access in strongSwan's files: pools, virtual IPs, EAP and its secrets.
import { join } from 'node:path';
import t from 'tap';
import { Pki } from '../support/certificates.js';
import { directory, files, starter } from './import-support.js';

/** RFC 2759 §9.2. */
const [PASSWORD, HASH] = ['clientPass', '44ebba8d5312b8d611474411f56989ae'];

const ca = new Pki(join(directory, 'pki')).authority('root');
const own = ca.issue('own', { names: ['DNS:vpn.example.com'] });
const SIGNING = 'certs = own.pem\n id = vpn.example.com';
const SECRETS = `
  eap-1 { id = alice\n secret = ${PASSWORD} }
  ntlm-2 { id = bob@example.com\n secret = 0x${HASH} }`;

function swanctl(connections, secrets = '') {
  return files({
    'swanctl.conf': `connections { ${connections} }
      secrets { ${secrets} }
      pools {
        v4 { addrs = 10.99.0.10/24\n dns = 10.1.0.53 }
        v6 { addrs = fd99::/112 }
      }`,
    'x509/own.pem': own.cert,
    'private/own.pem': own.key,
    'x509ca/ca.pem': ca.cert,
  });
}

const server = (remote, name = 'rw') => `${name} {
  version = 2
  pools = v4, v6
  local { ${SIGNING} }
  remote { ${remote} }
  children { net { local_ts = 10.1.0.0/24 } }
}`;

const client = (local) => `home {
  version = 2
  remote_addrs = vpn.example.com
  vips = 0.0.0.0
  local { ${local} }
  remote { id = vpn.example.com }
  children { net { remote_ts = 0.0.0.0/0 } }
}`;

t.test('a server with passwords gets users and a pool, and no ca', async (t) => {
  const { tunnels, yaml, losses } = swanctl(server('auth = eap-mschapv2\n eap_id = %any'), SECRETS);
  t.equal(losses, '');
  t.same(tunnels.rw.users, { alice: { nt_hash: HASH }, 'bob@example.com': { nt_hash: HASH } });
  t.same(tunnels.rw.pool, ['10.99.0.10-10.99.0.254', 'fd99::/112']);
  t.same(tunnels.rw.dns, { servers: ['10.1.0.53'] });
  t.notMatch(yaml, /\bca:|clientPass|lifetime/);
});

t.test('an identity that narrowed who may log in still does', async (t) => {
  for (const [line, names] of [
    ['eap_id = alice', ['alice']],
    ['id = *@example.com', ['bob@example.com']],
    ['id = staff\n eap_id = %any', ['alice', 'bob@example.com']],
  ]) {
    const { tunnels } = swanctl(server(`auth = eap-mschapv2\n ${line}`), SECRETS);
    t.same(Object.keys(tunnels.rw.users), names, line);
  }
});

t.test('a password for anyone, or for no tunnel, is named', async (t) => {
  const open = swanctl(server('auth = eap-mschapv2'), 'eap { secret = for all }');
  t.same(open.tunnels.rw.users, {});
  t.match(open.losses, /only for one plain name/);
  const unused = swanctl(server('auth = eap-tls'), SECRETS);
  t.match(unused, { tunnels: { rw: { ca: [/ca.pem$/] } }, losses: /no tunnel has a use/ });
  t.notMatch(open.losses + unused.losses, /for all|clientPass/);
});

t.test('of two connections with one pool, the second is left out', async (t) => {
  const both = server('auth = eap-mschapv2') + server('auth = pubkey', 'second');
  const { tunnels, losses } = swanctl(both, SECRETS);
  t.same(Object.keys(tunnels), ['rw']);
  t.match(losses, /second.*same pool/);
});

t.test('a client gets login and virtual_ip, and lets the server choose the routes', async (t) => {
  const { home } = swanctl(client('auth = eap\n eap_id = alice'), SECRETS).tunnels;
  t.has(home, { login: { user: 'alice', password: PASSWORD }, virtual_ip: true, start: 'now' });
  t.same([home.cert, home.remote_subnets, home.ca.length], [undefined, undefined, 1]);
  const byTls = swanctl(client(`auth = eap-tls\n ${SIGNING}`));
  t.match(byTls.tunnels.home, { login: { user: 'vpn.example.com' }, cert: /own.pem$/ });
  t.match(swanctl(client('auth = eap\n eap_id = carol'), SECRETS), {
    yaml: /^$/,
    losses: /no password/,
  });
});

t.test('the same in ipsec.conf', async (t) => {
  const secrets = `: PSK "a long enough secret"\nalice : EAP "${PASSWORD}"`;
  const pool = ['right=%any', 'auto=add', 'rightsourceip=10.99.0.0/24', 'rightdns=10.1.0.53'];
  const logins = ['rightauth=eap-mschapv2', 'eap_identity=%identity', 'leftsubnet=0.0.0.0/0'];
  const served = starter([...pool, ...logins], secrets);
  t.equal(served.losses, '');
  t.has(served.tunnels.c, { pool: ['10.99.0.0/24'], dns: { servers: ['10.1.0.53'] } });
  t.same(served.tunnels.c.users, { alice: { nt_hash: HASH } });
  const dialling = [
    'leftsourceip=%config',
    'leftauth=eap',
    'eap_identity=alice',
    'leftdns=%config',
  ];
  const dialled = starter([...dialling, 'rightsubnet=10.1.0.0/24'], secrets);
  t.equal(dialled.losses, '');
  t.has(dialled.tunnels.c, { login: { user: 'alice', password: PASSWORD }, virtual_ip: true });
  t.same(dialled.tunnels.c.remote_subnets, ['10.1.0.0/24']);
});
