// strongSwan's two formats: their syntax, secrets and certificates.
import { createPrivateKey } from 'node:crypto';
import { readFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { Pki } from '../support/certificates.js';
import { directory, files, run, starter, swanctl } from './import-support.js';

function sample(name) {
  const file = `../fixtures/strongswan/${name}/${name.split('-')[0]}.conf`;
  return run(fileURLToPath(new URL(file, import.meta.url)));
}

const hex = (text) => ({ hex: Buffer.from(text, 'latin1').toString('hex') });

t.test('the samples give what their expected.md says', async (t) => {
  const site = sample('swanctl-site-to-site');
  t.equal(site.losses, '');
  t.strictSame(site.tunnels, {
    warehouse: {
      ...{ local: '203.0.113.10', local_id: '203.0.113.10' },
      ...{ remote: '203.0.113.77', remote_id: '203.0.113.77' },
      ...{ psk: 'made up #7 "pallet" {x}\\y', ike: ['aes256-sha256-modp2048'] },
      ...{ liveness: { interval: '30s' }, rekey: { ike: '8h' }, lifetime: { ike: '528m' } },
      children: {
        lan: {
          local_subnets: ['192.0.2.0/26', '192.0.2.128/26'],
          remote_subnets: ['198.51.100.0/25', '198.51.100.200/32'],
          esp: ['aes256gcm16-modp2048', 'aes256-sha256-modp2048'],
          ...{ start: 'now', rekey: { child: '1h' }, lifetime: { child: '66m' } },
        },
      },
    },
  });

  const shops = sample('swanctl-responder-any');
  t.equal(shops.losses, '');
  t.has(shops.tunnels, {
    'shop-north': {
      ...{ remote: 'any', remote_id: 'north@shops.example.com', psk: hex('\0\xffmade-up-north\0') },
      children: { tills: { start: 'wait', esp: ['chacha20poly1305-x25519', 'default'] } },
    },
    'shop-south': {
      ...{ remote_id: 'keyid:south-shop', psk: 'made-up south key' },
      children: { all: { ipcomp: true, local_subnets: ['192.0.2.0/24', '2001:db8:1::/48'] } },
    },
  });

  const cloud = sample('swanctl-cloud-two-tunnels');
  t.strictSame(Object.keys(cloud.tunnels), ['tunnel1', 'tunnel2']);
  t.strictSame(cloud.tunnels.tunnel1.interface, { name: 'ipsec101', routes: [] });
  t.has(cloud.tunnels.tunnel2, {
    ...{ psk: 'MadeUp.second_tunnel.key_222', encap: 'udp', liveness: { interval: '15s' } },
    children: { t2: { rekey: { child: '50m' }, lifetime: { child: '1h' }, replay_window: 1024 } },
  });
  t.match(cloud.losses, /swanctl.conf:28: tunnel1.t1.updown: .*addresses, routes/);
  t.match(cloud.warnings, 'modp1024 is weak');

  const bank = sample('ipsec-default-also');
  t.equal(bank.losses, '');
  t.strictSame(Object.keys(bank.tunnels), ['bank-prod']);
  t.has(bank.tunnels['bank-prod'], {
    ...{ psk: 'made up: bank #1 key', rekey: { ike: '1437m' }, lifetime: { ike: '24h' } },
    children: {
      'bank-prod': { start: 'now', lifetime: { child: '8h' } },
      'bank-test': { start: 'on-demand', rekey: { child: '57m' }, lifetime: { child: '1h' } },
    },
  });

  const azure = sample('ipsec-crlf-weak');
  t.has(azure.tunnels.azure, {
    ...{ remote: 'vpngw.example.net', remote_id: 'any', psk: 'Made-up$Key!with"quote' },
    ...{ ike: ['aes256-sha1-modp1024', 'default'], lifetime: { bytes: 104857600000 } },
  });
  t.match(azure.losses, 'leftfirewall');

  const mixed = sample('ipsec-includes-mixed');
  t.equal(mixed.losses, '');
  t.strictSame(mixed.policies, [
    { action: 'bypass', local: ['192.0.2.0/25'], remote: ['198.51.100.240/28'] },
  ]);
  t.has(mixed.tunnels, {
    lab6: { remote: '2001:db8:b::', psk: 'made-up lab key!', ipcomp: true, esp: ['aes128gcm16'] },
    db: { mode: 'transport', remote_subnets: ['203.0.113.20/32[tcp/5432]'], psk: 'made-up-db-key' },
    roamer: { remote: 'any', start: 'wait', psk: hex('0xdeadbeefdeadbeef') },
  });

  const old = sample('ipsec-ikev1-refused');
  t.equal(old.yaml + old.warnings, '');
  t.match(old.losses, /ipsec.conf:6: supplier.keyexchange: IKEv1 is not .* the peer to IKEv2/);
  t.notMatch(old.losses, /3des|pfs|pluto|made-up/);
});

t.test('what would admit more, or not work, leaves its connection out', async (t) => {
  for (const [line, reason] of [
    ['rightauth=eap-md5', 'EAP method is not'],
    ['rightauth=eap-radius', 'strongswan.conf'],
    ['rightsourceip=%dhcp', 'only a pool that these files define'],
    ['rightid=vpn*.example.com', 'kind of identity'],
    ['right=198.51.100.0/24', 'range of addresses'],
    ['rightauth=pubkey', 'the other a certificate'],
    ['esp=aes128-sha256-modp768!', 'no proposal is left'],
    ['rightsubnet=10.0.0.0/33', 'prefix length'],
    ['lifetime=soon', 'not understood'],
  ]) {
    t.match(starter([line]), { yaml: /^$/, losses: reason }, line);
  }
  t.match(swanctl({ connection: 'version = 1' }), { yaml: /^$/, losses: 'IKEv1' });
  t.match(swanctl({ connection: 'local-2 { auth = eap }' }), {
    yaml: /^$/,
    losses: 'only one round',
  });
});

t.test('lesser losses are named, and the rest is printed', async (t) => {
  t.match(swanctl({ child: 'esp_proposal = null' }), { yaml: 'psk', losses: 'c.c.esp_proposal:' });
  t.equal(starter(['leftauth=psk', 'rightauth=psk', 'auth=esp']).losses, '');
  const bypass = starter(['type=pass', 'auto=route', 'leftsubnt=10.1.0.0/24']);
  t.match(bypass.losses, 'c.leftsubnt: this key is unknown');
  t.match(starter(['reauth=yes']), { yaml: 'psk', losses: 'not authenticated again' });
  const { tunnels, losses } = starter(['ike=aes128-camellia128-sha256-x25519!']);
  t.strictSame(tunnels.c.ike, ['aes128-sha256-x25519']);
  t.match(losses, 'camellia128 is not supported');
});

t.test('sides, selectors and inheritance', async (t) => {
  const lines = ['leftsubnet=10.1.0.7/24', 'rightsubnet=10.2.0.0/24', 'rightprotoport=tcp/ssh'];
  t.has(starter(lines, undefined, ['192.0.2.2']).tunnels.c, {
    ...{ local: '192.0.2.2', remote: '192.0.2.1' },
    ...{ local_subnets: ['10.2.0.0/24[tcp/22]'], remote_subnets: ['10.1.0.0/24'] },
  });
  const template = (name, time) => `\nconn ${name}\n auto=ignore\n keylife=${time}`;
  const also = ['also=a', 'also=b', 'auto=add', template('a', '2h') + template('b', '3h')];
  t.equal(starter(also).tunnels.c.lifetime.child, '3h');
  const classes = files({
    'ipsec.conf': 'include d/[0-9]*.conf',
    'd/1.conf': 'conn one\n right=192.0.2.2\n authby=psk\n auto=add',
    'd/x.conf': 'not read',
    'ipsec.secrets': ': PSK secret',
  });
  t.strictSame(Object.keys(classes.tunnels), ['one']);
});

t.test("a secret is chosen by the peer's identity, then ours, and keeps its bytes", async (t) => {
  const entries = ': PSK any\n192.0.2.2 : PSK peer\n192.0.2.1 192.0.2.9 : PSK other';
  t.equal(starter([], entries).tunnels.c.psk, 'peer');
  t.equal(starter([], `192.0.2.1 192.0.2.2 : PSK both\n${entries}`).tunnels.c.psk, 'both');
  t.match(starter([], '192.0.2.9 : PSK other').losses, 'no pre-shared key fits');
  t.match(starter([], ': PSK one\n: PSK two').losses, 'several secrets fit');
  t.same(starter([], Buffer.from(': PSK "caf\xe9"', 'latin1')).tunnels.c.psk, hex('caf\xe9'));
  const guessed = swanctl({ secrets: 'ike { id = vpn.test\n secret = long enough secret }' });
  t.match(guessed, { tunnels: { c: { remote_id: 'vpn.test' } }, warnings: 'taken to be the peer' });
  const owned = swanctl({ secrets: 'ike { id = 192.0.2.2\n secret = "0x3030 37" }' });
  t.match(owned.losses, 'not valid hex');
  const narrowed = swanctl({ secrets: 'ike { id = 192.0.2.2\n secret = "0x303037" }' });
  t.hasStrict(narrowed.tunnels.c, { remote_id: '192.0.2.2', psk: '007' });
});

t.test("certificates are found in strongSwan's folders", async (t) => {
  const pki = new Pki(join(directory, 'pki'));
  const [ca, other] = ['ca', 'other'].map((name) => pki.authority(name));
  const own = pki.make('own', { issuer: ca });
  const [cert, key] = [own.certFile, own.keyFile].map((file) => readFileSync(file));
  const old = files({
    'ipsec.conf': 'conn c\n right=192.0.2.2\n leftcert=own.pem\n rightca=%same\n auto=add',
    'ipsec.secrets': ': ECDSA own.key',
    ...{ 'ipsec.d/certs/own.pem': cert, 'ipsec.d/private/own.key': key },
    ...{ 'ipsec.d/cacerts/a.pem': other.cert, 'ipsec.d/cacerts/b.pem': ca.cert },
  });
  t.match(old.tunnels.c, { key: { file: /private.own.key$/ }, ca: { length: 1, 0: /b.pem$/ } });
  const current = files({
    'swanctl.conf': 'connections { c { local { certs = own.pem } children { c { } } } }',
    ...{ 'x509/own.pem': cert, 'x509ca/ca.pem': ca.cert },
    ...{ 'private/a.key': other.key, 'ecdsa/b.key': key },
  });
  t.match(current.tunnels.c, { remote_id: 'any', key: { file: /b.key$/ }, ca: [/ca.pem$/] });
});

t.test('a tunnel gets the CAs and CRLs that bear on its peer', async (t) => {
  const pki = new Pki(join(directory, 'pool'));
  const [root, other] = ['root', 'other'].map((name) => pki.authority(name));
  const middle = root.authority('middle');
  const own = other.issue('own', { names: ['DNS:own.test'] });
  const [peer, second] = ['peer', 'second'].map((name) => middle.issue(name));
  const loner = pki.make('loner', { names: ['DNS:loner.test'] });
  const [rootCrl, middleCrl, otherCrl] = [root, middle, other].map((ca) => ca.crl().pem);
  const crls = { 'x509crl/root': rootCrl, 'x509crl/middle': middleCrl, 'x509crl/other': otherCrl };
  const imported = (remote, more, local = 'certs = own') => {
    const { tunnels, ...said } = files({
      'swanctl.conf': `connections { c { local { ${local} } remote { ${remote} } children { c { } } } }`,
      ...{ 'x509/own': own.cert, 'private/own': own.key, 'x509/loner': loner.cert },
      ...{ 'x509/peer': peer.cert, 'x509/second': second.cert },
      ...{ 'x509ca/root': root.cert, 'x509ca/middle': middle.cert, 'x509ca/other': other.cert },
      ...more,
    });
    const names = (list = []) => list.map((file) => basename(file)).join();
    return { ...said, ...tunnels?.c, ca: names(tunnels?.c.ca), crl: names(tunnels?.c.crl) };
  };
  const all = 'middle,other,root';
  t.hasStrict(imported('', crls), { losses: '', ca: all, crl: all });
  for (const named of ['cacerts = root', 'ca_id = O=Test, CN=root']) {
    t.hasStrict(imported(named, crls), { losses: '', ca: 'root,middle', crl: 'middle,root' });
  }
  const narrow = imported('cacerts = middle', crls);
  t.hasStrict(narrow, { ca: 'middle', crl: 'middle' });
  t.match(narrow.losses, /^\S*x509crl.root: c: this CRL is not checked.*$/);

  const pinned = { losses: '', ca: 'peer', crl: '', remote_id: 'O=Test, CN=peer' };
  t.hasStrict(imported('certs = peer', { 'x509crl/other': otherCrl }), pinned);
  t.hasStrict(imported('certs = peer, second'), { ca: 'peer,second', remote_id: 'any' });
  t.match(imported('certs = peer', crls), { losses: 'not pinned', ca: all, crl: all });
  t.hasStrict(imported('certs = loner', crls), { losses: '', ca: 'loner', crl: '' });
  t.hasStrict(imported('id = loner.test'), { losses: '', ca: `${all},loner` });

  const strays = imported('', { 'x509ca/root.srl': '01', 'x509ca/leaf': peer.cert });
  t.hasStrict(strays, { losses: '', ca: all });
  t.match(strays.warnings, /leaf: this is no CA's[^]*root.srl: this is no CA's/);
  t.match(imported('', {}, 'id = own.test'), { losses: /^$/, cert: /x509.own$/ });
  const below = imported('cacerts = other', { 'private/peer': peer.key }, 'certs = peer');
  t.match(below, { ca: /^other$/, losses: 'issued our certificate is not sent' });
});

t.test('a key with its passphrase, and an identity that a certificate lacks', async (t) => {
  const ca = new Pki(join(directory, 'locked')).authority('ca');
  const [own, peer] = ['own', 'peer'].map((name) =>
    ca.issue(name, { names: [`DNS:${name}.test`] }),
  );
  const encoding = { type: 'pkcs8', format: 'pem', cipher: 'aes-128-cbc', passphrase: 'open it' };
  const locked = createPrivateKey(own.key).export(encoding);
  const old = (ids, passphrase = '"open it"') =>
    files({
      'ipsec.conf': `conn c\n right=192.0.2.2\n leftcert=own\n rightcert=peer\n auto=add\n ${ids}`,
      'ipsec.secrets': `: ECDSA own ${passphrase}`,
      ...{ 'ipsec.d/certs/own': own.cert, 'ipsec.d/certs/peer': peer.cert },
      ...{ 'ipsec.d/private/own': locked, 'ipsec.d/cacerts/ca': ca.cert },
    });
  const current = files({
    'swanctl.conf': `connections { c { local { certs = own } children { c { } } } }
      secrets { ecdsa-own { file = own\n secret = open it } }`,
    ...{ 'x509/own': own.cert, 'x509ca/ca': ca.cert, 'ecdsa/own': locked },
  });
  const named = old('leftid=@own.test\n rightid=peer.test');
  for (const { tunnels, losses, warnings } of [named, current]) {
    t.same([tunnels.c.key, losses], [own.key.toString(), '']);
    t.match(warnings, 'our private key is printed');
  }
  t.match(old('', '%prompt'), { yaml: /^$/, losses: 'no readable private key' });
  t.hasStrict(named.tunnels.c, { local_id: '@own.test', remote_id: 'peer.test' });
  const { tunnels, warnings } = old('leftid=@left.test\n rightid=@right.test');
  t.strictSame([tunnels.c.local_id, tunnels.c.remote_id], [undefined, 'O=Test, CN=peer']);
  t.match(warnings, "gives way to the certificate's subject");
});

t.test('a connection for whoever has a secret becomes a tunnel for each', async (t) => {
  const open = ['right=%any', 'auto=add', 'leftsubnet=10.1.0.0/24'];
  const secrets = '192.0.2.1 @carol.test : PSK one\n192.0.2.1 192.0.2.9 : PSK two';
  const { tunnels, losses } = starter(open, secrets);
  t.equal(losses, '');
  t.strictSame(
    Object.entries(tunnels).map(([name, { remote_id, psk }]) => [name, remote_id, psk]),
    [
      ['c-carol.test', '@carol.test', 'one'],
      ['c-192.0.2.9', '192.0.2.9', 'two'],
    ],
  );
  const shared = starter([...open, 'rightsubnet=10.2.0.0/24'], secrets);
  t.match(shared.losses, 'several secrets fit');
});

t.test('a connection that starts itself, and has no address to start to, is named', async (t) => {
  const trap = starter(['right=%any', 'type=transport', 'auto=route']);
  t.match(trap, { tunnels: { c: { start: 'wait' } }, losses: 'may go in clear' });
  t.match(starter(['right=%any']), { losses: /^$/, warnings: 'only waits' });
  t.match(starter(['lifetime=0']).warnings, 'c.lifetime: keys are renewed all the same');
  t.match(starter(['aggressive=yes']).warnings, 'is for IKEv1');
});

t.test('other spellings are carried over', async (t) => {
  t.equal(starter([], '192.0.2.1 192.0.2.2: PSK "tight"').tunnels.c.psk, 'tight');
  t.match(starter([], '2001:db8:: PSK "unclear"').losses, 'this entry is not understood');
  const routed = starter(['left=%defaultroute'], '192.0.2.1 : PSK ours', ['::1', '192.0.2.1']);
  t.equal(routed.tunnels.c.psk, 'ours');
  const hosts = starter(['left=192.0.2.1/32', 'right=192.0.2.2/32', 'rightprotoport=ospf']);
  t.hasStrict(hosts.tunnels.c, {
    ...{ local: '192.0.2.1', local_id: '192.0.2.1', remote: '192.0.2.2' },
    remote_subnets: ['192.0.2.2/32[89]'],
  });
  t.strictSame(starter(['type=pass', 'auto=route']).policies, [
    { action: 'bypass', local: ['192.0.2.1'], remote: ['192.0.2.2'] },
  ]);
  const both = swanctl({ child: 'start_action = trap | start\n per_cpu_sas = yes' });
  t.match(both, { tunnels: { c: { start: 'now' } }, losses: /^$/ });
  t.match(swanctl({ child: 'mode = iptfs' }), { yaml: 'psk', losses: 'only tunnel mode' });
});

t.test("a protocol on an address that is not fixed is left to the other end's list", async (t) => {
  const child = (local, remote) =>
    swanctl({ child: `mode = transport\n local_ts = ${local}\n remote_ts = ${remote}` });
  for (const [protocol, traffic] of [
    ['gre', 'gre'],
    ['tcp', 'tcp/22'],
  ]) {
    const { tunnels, losses } = child(`dynamic[${protocol}]`, `dynamic[${traffic}]`);
    const { local_subnets, remote_subnets } = tunnels.c;
    t.strictSame(
      [local_subnets, remote_subnets, losses],
      [undefined, [`192.0.2.2/32[${traffic}]`], ''],
    );
  }
  for (const [local, remote] of [
    ['dynamic[tcp/22]', 'dynamic[tcp/22]'],
    ['dynamic[gre]', 'dynamic[gre], dynamic[tcp]'],
    ['dynamic, 10.1.0.1', 'dynamic'],
  ]) {
    t.match(child(local, remote), { yaml: /^$/, losses: 'which is not fixed' }, local);
  }
  const neither = starter(['left=%any', 'right=%any', 'leftprotoport=gre', 'rightprotoport=gre']);
  t.match(neither, { yaml: /^$/, losses: 'which is not fixed' });
});

t.test('faults give a line and no secret, and limits hold', async (t) => {
  const deep = Array.from({ length: 13 }, (_, n) => [`${n}.conf`, `include ${n + 1}.conf`]);
  const wide = Array.from({ length: 2000 }, (_, n) => [`k${n} = 1\n`, `s${n} : t { }\n`]);
  const [keys, heirs] = [0, 1].map((part) => wide.map((pair) => pair[part]).join(''));
  for (const [contents, message] of [
    [{ 'a.conf': 'secrets {\n ike {\n secret = "hunter2\n}}' }, /a.conf:3: this quote is never/],
    [{ 'a.conf': 'secrets {\n ike {\n hunter2\n}}' }, /a.conf:3: this is neither(?!.*hunter2)/],
    [{ 'a.conf': 'a {'.repeat(100) }, /nest over 64/],
    [{ 'a.conf': 'a : b { }' }, /does not exist/],
    [{ 'a.conf': 'include *.conf' }, /leads back/],
    [{ 'a.conf': 'conn a\n also=b\nconn b\n also=a' }, /a.conf:4: also leads back/],
    [{ 'a.conf': `t {\n${keys}}\n${heirs}` }, /over 2000000 settings/],
    [{ 'a.conf': ' '.repeat(2 ** 24 + 1) }, /larger than/],
    [Object.fromEntries(deep), /over 10 deep/],
  ]) {
    t.throws(() => files(contents), message);
  }
  const { losses } = starter([], ': PSK "hunter2');
  t.match(losses, 'ipsec.secrets:1: this entry is not understood');
  t.notMatch(losses, 'hunter2');
});
