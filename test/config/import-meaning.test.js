// An import keeps the meaning of its input, or says what is lost.
import { X509Certificate } from 'node:crypto';
import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parseId } from '#config/import/identities.js';
import { KeyRing } from '#config/import/key-ring.js';
import { openssl, Pki } from '../support/certificates.js';
import { directory, files, run, starter, swanctl } from './import-support.js';

function sample(name, hostAddresses = ['192.0.2.1']) {
  const folder = join(import.meta.dirname, '../fixtures/import', name);
  const file = readdirSync(folder).find((one) => one.endsWith('.conf'));
  return run(join(folder, file), hostAddresses);
}

/** One connection for each entry, with its lines. */
function conns(entries, dialect) {
  const sections = Object.entries(entries).map(
    ([name, lines], index) =>
      `conn ${name}\n authby=secret\n auto=route\n left=192.0.2.1\n right=192.0.2.${index + 2}\n` +
      ` leftsubnet=10.1.0.0/24\n ${lines.replaceAll(' ', '\n ')}\n`,
  );
  const contents = {
    'ipsec.conf': sections.join(''),
    'ipsec.secrets': ': PSK "long enough secret"',
  };
  const result = files(contents, ['192.0.2.1'], dialect);
  return { ...result, order: Object.keys(result.tunnels).join() };
}

const libreswan = (lines, secrets) => starter(lines, secrets, ['192.0.2.1'], 'libreswan');

t.test('tunnels are put in the order of their priorities', async (t) => {
  const { tunnels, losses } = sample('specific-loses');
  t.strictSame([Object.keys(tunnels), losses], [['partner', 'hq'], '']);
  const wide = 'rightsubnet=10.0.0.0/8';
  for (const [entries, order] of [
    [{ a: wide, b: 'rightsubnet=172.16.0.0/24', c: 'rightsubnet=10.2.0.0/24' }, 'c,a,b'],
    [{ a: wide, b: `${wide}[tcp]`, c: `${wide}[tcp/22]` }, 'c,b,a'],
    [{ a: `${wide}[tcp/22]`, b: 'rightsubnet=10.0.0.0/9' }, 'b,a'],
    [{ a: 'leftsubnet=0.0.0.0/0 rightsubnet=10.2.0.0/24', b: wide }, 'b,a'],
    [{ a: wide, b: 'leftsubnet=10.9.0.0/24 rightsubnet=10.2.0.0/24' }, 'a,b'],
    [{ a: `${wide} auto=add`, b: `${wide} auto=start` }, 'b,a'],
    [{ a: wide, b: `${wide} auto=add` }, 'a,b'],
    [{ a: 'rightsubnet=0.0.0.0/0', b: 'right=%any rightid=@b' }, 'b,a'],
    [
      {
        a: 'rightsubnet=::/0 leftsubnet=fd01::/64',
        b: 'rightsubnet=fd02::/64 leftsubnet=fd01::/64',
      },
      'b,a',
    ],
  ]) {
    t.hasStrict(conns(entries), { order, losses: '' }, JSON.stringify(entries));
  }
  const ported = { a: 'rightsubnet=10.0.0.0/9', b: `${wide} rightprotoport=tcp/22` };
  t.equal(conns(ported, 'libreswan').order, 'b,a', 'Libreswan looks at ports first');

  const children = (first) =>
    swanctl({ child: `remote_ts = 10.0.0.0/8\n ${first} } d { remote_ts = 10.2.0.0/24` });
  t.strictSame(Object.keys(children('').tunnels.c.children), ['d', 'c']);
  t.strictSame(Object.keys(children('priority = 5').tunnels.c.children), ['c', 'd']);
});

t.test('what no order can express is lost', async (t) => {
  const crossed = conns({ a: 'rightsubnet=10.0.0.0/8,10.2.3.0/24', b: 'rightsubnet=10.2.0.0/16' });
  t.match(crossed.losses, /a: traffic with 10.2.3.0.24 belongs here .* but b takes it/);
  const drop = (subnet) =>
    conns({ a: 'rightsubnet=10.2.0.0/24', b: `type=drop rightsubnet=${subnet}` });
  t.match(drop('10.0.0.0/8').losses, 'b takes it, as policies come before all tunnels');
  t.equal(drop('172.16.0.0/12').losses, '');
  const subnets = (text) => Array.from({ length: 200 }, (_, n) => text.replace('N', n)).join();
  const dense = `leftsubnet=${subnets('10.1.N.0/24')} rightsubnet=${subnets('10.2.N.0/24')}`;
  t.match(conns({ a: dense, b: dense }).losses, 'too many subnets overlap');
});

t.test('the secret is the one that strongSwan takes', async (t) => {
  t.hasStrict(sample('subnet-secret'), {
    tunnels: { branch: { psk: 'made up key for the branches 01' } },
    losses: '',
  });
  for (const [id, owner, psk] of [
    ['192.0.2.2', '192.0.2.1-192.0.2.9', 'own'],
    ['192.0.2.2', '0.0.0.0/0', 'own'],
    ['192.0.2.2', '::/0', 'any'],
    ['192.0.2.2', '*.2', 'any'],
    ['192.0.2.2', '192.0.3.0/24', 'any'],
    ['2001:db8::2', '2001:db8::/32', 'own'],
    ['a.Example.com', '@*.example.COM', 'own'],
    ['a@b.example.com', '*.example.com', 'any'],
    ['a@example.com', '*@example.com', 'own'],
    ['O=Test, CN=a', 'O=Test, CN=*', 'own'],
    ['O=Test, CN=a', 'O=Else, CN=*', 'any'],
  ]) {
    const { tunnels } = starter([`rightid="${id}"`], `"${owner}" : PSK own\n: PSK any`);
    t.equal(tunnels.c.psk, psk, `${id} and ${owner}`);
  }
  const regex = starter(['rightid=@a.test'], 'fqdn:^a.*$ : PSK own\n: PSK any');
  t.match(regex.losses, 'ipsec.secrets:1: c: this secret is listed for a regular expression');
});

t.test('a secret that a peer may use, and that is not carried over, is lost', async (t) => {
  const { tunnels, losses } = sample('key-per-end');
  t.equal(tunnels.branch.psk, 'made up key named for branch 02');
  t.match(losses, /^\S+swanctl.conf:26: branch: this secret is listed for our identity[^\n]*$/);
  t.equal(starter([], '192.0.2.1 : PSK same\n192.0.2.2 : PSK same').losses, '');
  t.equal(starter([], '192.0.2.1 : PSK ours\n192.0.2.1 192.0.2.2 : PSK both').losses, '');
  const many = ['right=%any', 'rightid=*.test', 'rightsubnet=10.2.0.0/16'];
  t.match(starter(many, '*.test : PSK all\na.test : PSK own').losses, 'a secret of its own');
  t.equal(starter(many, '*.test : PSK all\na.example : PSK own').losses, '');
});

t.test("strongSwan's default proposals are carried over, and the rest named", async (t) => {
  const { tunnels, losses, warnings } = sample('default-proposals');
  const offers = (list, proposal) =>
    list.some((one) => proposal.split('-').every((word) => one.split('-').includes(word)));
  t.ok(offers(tunnels.branch.ike, 'aes128-sha256-modp3072'));
  t.ok(offers(tunnels.branch.esp, 'aes192-aesxcbc'));
  t.notMatch(JSON.stringify(tunnels), /sha1|3des|modp1024/);
  t.match(
    { losses, warnings },
    { losses: /^$/, warnings: /IKE .* without the weak sha1 and 3des/ },
  );
  t.strictSame(starter(['ike=aes128-sha256-x25519']).tunnels.c.ike.slice(1), tunnels.branch.ike);
  t.strictSame(swanctl({ child: 'esp_proposals = default' }).tunnels.c.esp, tunnels.branch.esp);
  t.notMatch(starter(['sha256_96=yes']).tunnels.c.esp.join(), /default|sha256-/);
});

t.test('what the gateway can do is carried over', async (t) => {
  t.hasStrict(sample('empty-pools'), { losses: '', warnings: '' });
  t.hasStrict(sample('childless'), { losses: '', tunnels: { branch: { childless: true } } });
  const branch = { ike: ['aes256gcm16-prfsha256-ecp256bp'], esp: ['aes256gcm16-ecp256bp'] };
  t.hasStrict(sample('missing-groups'), { losses: '', tunnels: { branch } });
  for (const ike of ['aes128-aesxcbc-modp8192', 'aes256-sha512-curve448']) {
    t.hasStrict(starter([`ike=${ike}!`]), { losses: '', tunnels: { c: { ike: [ike] } } });
  }
  for (const [typed, id] of [
    ['*@example.com', '*@example.com'],
    ['@*.example.com', '*.example.com'],
    ['"O=Test, CN=*"', 'O=Test, CN=*'],
  ]) {
    t.hasStrict(starter([`rightid=${typed}`]), { losses: '', tunnels: { c: { remote_id: id } } });
  }
  const alone = swanctl({ child: 'life_time = 11h\n life_bytes = 1100000' }).tunnels.c;
  t.hasStrict(alone, { rekey: { child: '10h', bytes: 1e6 }, lifetime: { child: '11h' } });
  t.strictSame(starter(['leftsubnetwithin=10.1.0.0/16']).tunnels.c.local_subnets, ['10.1.0.0/16']);
});

t.test('uniqueness', async (t) => {
  for (const [word, unique, losses] of [
    ['', undefined, /^$/],
    ['no', undefined, /^$/],
    ['replace', true, /^$/],
    ['keep', true, /is not refused/],
    ['never', undefined, /INITIAL_CONTACT/],
  ]) {
    const results = [swanctl({ connection: `unique = ${word}` })];
    if (word) results.push(starter([`\nconfig setup\n uniqueids=${word}`]));
    for (const result of results) {
      t.equal(result.tunnels.c.unique, unique, word);
      t.match(result.losses, losses);
    }
  }
  t.equal(starter([]).tunnels.c.unique, true, 'the default of ipsec.conf');
});

t.test('options that change something are not passed over', async (t) => {
  for (const line of ['copy_df = no', 'copy_ecn = no', 'copy_dscp = no', 'updown = /bin/true']) {
    t.match(swanctl({ child: line }).losses, `c.c.${line.split(' ')[0]}: `);
  }
  for (const line of ['reqid = 7', 'dpd_action = restart', 'close_action = start']) {
    t.match(swanctl({ child: line }), { losses: /^$/, warnings: `c.c.${line.split(' ')[0]}: ` });
  }
  const usual = 'copy_df = yes\n copy_dscp = out\n dpd_action = restart\n start_action = start';
  t.notMatch(JSON.stringify(swanctl({ child: usual })), /copy_|dpd_/);
  for (const [id, reason] of [
    ['fqdn:^vpn[0-9]+$', 'regular expression'],
    ['10.0.0.0/8', 'range of addresses'],
    ['{11}:abc', 'kind of identity'],
  ]) {
    t.match(starter([`rightid=${id}`]), { yaml: /^$/, losses: reason });
  }
});

t.test("pfSense's NAT is named", async (t) => {
  const { yaml, losses } = sample('binat');
  t.equal(yaml, '');
  t.match(
    losses,
    /1:1 NAT, by which the peer sees 10.1.0.0.24 as 10.101.0.0.24.*nat: \[{ local: 10.1.0.0.24, as: 10.101.0.0.24 }/,
  );
  const subnet = (text) => swanctl({ child: `local_ts = ${text}` });
  t.match(subnet('10.9.0.1/32|10.1.0.0/24').losses, 'snat: { from: 10.1.0.0/24, to: 10.9.0.1 }');
  t.strictSame(subnet('10.1.0.0/24|/0').tunnels.c.local_subnets, ['10.1.0.0/24']);
});

t.test('a guess at which end this is draws a warning', async (t) => {
  const warning = /site.left: neither end is this host.*--local/;
  t.match(sample('wrong-side', ['192.0.2.11']).warnings, warning);
  const right = sample('wrong-side');
  t.notMatch(right.warnings, warning);
  t.equal(right.tunnels.site.local, '192.0.2.1');
  t.notMatch(starter(['left=%any']).warnings, 'neither end');
  t.match(libreswan(['left=%any']).warnings, 'neither end');
});

t.test("Libreswan's dialect", async (t) => {
  const { tunnels, losses, warnings } = sample('libreswan');
  t.match({ losses, warnings }, { losses: /^$/, warnings: /^[^\n]*read as Libreswan's[^\n]*$/ });
  const { local_subnets, remote_subnets, ike, esp, lifetime, selectors } = tunnels.partner;
  t.strictSame(
    { local_subnets, remote_subnets, ike, esp, lifetime, selectors },
    {
      ...{ local_subnets: ['10.1.0.0/24', '10.11.0.0/24'], remote_subnets: ['10.2.0.0/24'] },
      ...{ ike: ['aes256-sha256-modp2048'], esp: ['aes256-sha256-modp2048'] },
      ...{ lifetime: { ike: '8h', child: '2h' }, selectors: 'per-pair' },
    },
  );
  for (const [lines, keys] of [
    ['ike=aes_gcm256-sha2;dh19', { ike: ['aes256gcm16-prfsha256-ecp256'] }],
    ['ike=aes-sha2_512+sha1-dh14+dh31', { ike: ['aes256-aes128-sha512-sha1-modp2048-x25519'] }],
    ['ike=aes128-sha2;dh20 esp=aes_gcm_c-null', { esp: ['aes256gcm16-aes128gcm16-ecp384'] }],
    ['esp=aes128;dh19 pfs=no esn=yes', { esp: ['aes128-sha512-sha256-esn'] }],
    ['phase2=ah phase2alg=sha2_256 pfs=no', { ah: ['sha256'], esp: undefined }],
    ['esp=aes_ccm_a-128-null pfs=no', { esp: ['aes128ccm8'] }],
    ['ike=aes128-sha2;dh31;addke1=ml_kem_768', { ike: ['aes128-sha256-x25519-ke1_mlkem768'] }],
    [
      'rightsubnet=10.2.0.0/24/tcp/22 rightrsasigkey=0sAQ',
      { remote_subnets: ['10.2.0.0/24[tcp/22]'] },
    ],
    [
      'leftsubnet=10.1.0.0/24 leftsubnets={10.3.0.0/24} rightsubnets=10.4.0.0/24 rightsubnet=10.2.0.0/24',
      {
        local_subnets: ['10.1.0.0/24', '10.3.0.0/24'],
        remote_subnets: ['10.2.0.0/24', '10.4.0.0/24'],
      },
    ],
    ['dpdaction=restart_by_peer', { liveness: { interval: '30s' } }],
    ['right=vpn.test rightid=@vpn.test', { remote: 'vpn.test' }],
    ['auto=ondemand encapsulation=yes', { start: 'on-demand', encap: 'udp' }],
    ['dpddelay=7 replay-window=64', { liveness: { interval: '7s' }, replay_window: 64 }],
    ['ipsec-interface=3', { interface: { name: 'ipsec3', routes: [] } }],
    [
      'rightid=@[group] rightsourceip=10.2.0.1',
      { remote_id: 'keyid:group', remote_subnets: ['10.2.0.1/32'] },
    ],
    ['left=192.0.2.9 right=%defaultroute', { remote: '192.0.2.9' }],
  ]) {
    const result = libreswan(lines.split(' '));
    const got = Object.fromEntries(Object.keys(keys).map((key) => [key, result.tunnels?.c[key]]));
    t.strictSame([got, result.losses], [keys, ''], lines);
  }
  for (const [line, reason] of [
    ['ikev2=never', 'c.ikev2: IKEv1'],
    ['authby=rsasig', 'NSS database'],
    ['rightaddresspool=10.9.0.1-10.9.0.9', 'virtual IPs'],
    ['right=%opportunisticgroup', 'opportunistic'],
    ['phase2alg=serpent-sha2', 'c.phase2alg: serpent is not supported'],
  ]) {
    t.match(libreswan([line]), { yaml: /^$/, losses: reason }, line);
  }
  t.equal(libreswan([], '192.0.2.2 %any : PSK peer\n192.0.2.1 : PSK ours').tunnels.c.psk, 'ours');
  t.match(libreswan([], '192.0.2.2 : PSK peer').losses, 'no pre-shared key fits');
  t.match(libreswan(['right=vpn.test']).losses, 'c.right: Libreswan looks this name up');
  t.match(libreswan(['leftid=gw.test']).losses, 'c.leftid: Libreswan looks this name up');
  const routed = (own) =>
    libreswan(['left=%defaultroute'], `${own} 192.0.2.2 : PSK pair\n: PSK any`);
  t.hasStrict(routed('192.0.2.1'), { losses: '', tunnels: { c: { psk: 'pair' } } });
  t.match(routed('192.0.2.9').losses, /ipsec.secrets:1: .* no address of this host.*--local/);
  t.match(
    starter(['salifetime=2h', 'ike=aes128-sha256-x25519!']).losses,
    'salifetime: this key is unknown',
  );
});

t.test("a key that both dialects have does not hide that a file is Libreswan's", async (t) => {
  const guess = (line) => starter(['salifetime=1h', line], undefined, ['192.0.2.1']);
  t.hasStrict(guess('rekeymargin=3m'), { losses: '', tunnels: { c: { rekey: { child: '57m' } } } });
  t.hasStrict(guess('reauth=no'), { losses: '', tunnels: { c: { lifetime: { ike: '8h' } } } });
  t.match(guess('margintime=3m').losses, 'salifetime: this key is unknown');
});

t.test("Libreswan's other words for yes and no mean the same", async (t) => {
  const keys = ['pfs', 'esn', 'compress', 'encapsulation', 'ipsec-interface', 'ikev2', 'ppk'];
  const meaning = (line) => libreswan([line], ': PSK "secret"\n: PPKS "id" "secret"').yaml;
  for (const [word, others] of Object.entries({
    yes: ['true', 'on', 'y'],
    no: ['false', 'off', 'n'],
  })) {
    for (const key of keys) {
      const expected = meaning(`${key}=${word}`);
      t.same(
        others.filter((other) => meaning(`${key}=${other}`) !== expected),
        [],
        `${key}=${word}`,
      );
    }
  }
  t.equal(meaning('pfs=0'), meaning('pfs=no'));
  t.equal(libreswan(['ppk=on', 'ppk-ids=on'], ': PSK "a"\n: PPKS "on" "b"').tunnels.c.ppk.id, 'on');
});

t.test('PKCS#12', async (t) => {
  const ca = new Pki(join(directory, 'pki')).authority('ca');
  const pack = (own, ...more) =>
    openssl([
      ...['pkcs12', '-export', '-in', own.certFile, '-inkey', own.keyFile],
      ...['-certfile', ca.certFile, '-passout', 'pass:open it', ...more],
    ]);
  const current = (container, secret = 'open it') =>
    files({
      'swanctl.conf': `connections { c { local { id = own.test } children { c { } } } }
        secrets { pkcs12-own { file = own.p12\n secret = ${secret} } }`,
      'pkcs12/own.p12': container,
    });
  const sha1 = ['-certpbe', 'PBE-SHA1-3DES', '-keypbe', 'PBE-SHA1-3DES', '-macalg', 'sha1'];
  for (const key of ['P-256', 'rsa2048', 'ed25519']) {
    const own = ca.issue(key, { key, names: ['DNS:own.test'] });
    const old = files({
      'ipsec.conf': 'conn c\n leftid=own.test\n right=192.0.2.2\n auto=add',
      'ipsec.secrets': ': P12 own.p12 "open it"',
      'ipsec.d/private/own.p12': pack(own, ...sha1),
    });
    for (const { tunnels, losses } of [current(pack(own)), old]) {
      const der = (pem) => new X509Certificate(pem).raw;
      t.strictSame(
        [losses, tunnels.c.key, der(tunnels.c.cert), tunnels.c.ca.map(der)],
        ['', readFileSync(own.keyFile, 'utf8'), der(own.cert), [der(ca.cert)]],
        key,
      );
    }
  }
  const container = pack(ca.issue('own', { names: ['DNS:own.test'] }));
  const padded = Buffer.concat([container, Buffer.alloc(2 ** 16)]);
  for (const result of [current(container, 'wrong'), current(padded), current('text')]) {
    t.match(result, { yaml: /^$/, losses: 'own.p12: this PKCS#12 file cannot be opened' });
  }
});

t.test("Libreswan's secrets", async (t) => {
  const rsa = ': RSA\t{\n\t# RSA 2192 bits\n\tModulus: 0xabc\n\t}\n';
  for (const [secrets, psk] of [
    ['192.0.2.1 192.0.2.2 :\n   PSK "a #b"\n : PSK "other"', 'a #b'],
    ['192.0.2.1 # us\n\n# and them\n\t192.0.2.2\n\t: PSK\n\t"right"\n: PSK "other"', 'right'],
    [' : PSK "other"\n 192.0.2.1 192.0.2.2 : PSK "right"', 'right'],
    [`${rsa}192.0.2.1 192.0.2.2: PSK "right"`, 'right'],
    [': PSK 0tright', 'right'],
    [': PSK "0tright"', '0tright'],
  ]) {
    const { tunnels, losses } = libreswan([], secrets);
    t.same([losses, tunnels?.c.psk], ['', psk], secrets);
  }
  t.equal(starter([], ': PSK 0tright').tunnels.c.psk, '0tright', 'strongSwan has no such prefix');

  const conn = 'conn c\n left=192.0.2.1\n right=192.0.2.2\n authby=secret\n auto=add\n';
  const moved = files({
    'ipsec.conf': `config setup\n secretsfile=keys/all\n${conn}`,
    'ipsec.secrets': ': PSK "stale"',
    'keys/all': ': PSK "right"',
  });
  t.same([moved.losses, moved.tunnels.c.psk], ['', 'right']);
  t.match(files({ 'ipsec.d/c.conf': conn }).losses, 'ipsec.d/ipsec.secrets: this file does not');
});

t.test('a connection of policies alone draws no warning about proposals', async (t) => {
  const { policies, warnings } = files({
    'swanctl.conf': `connections {
      bypass { children { lan { mode = pass\n start_action = trap
        local_ts = 10.0.0.0/24\n remote_ts = 10.0.0.0/24 } } }
      c { remote_addrs = 192.0.2.2\n proposals = aes128-sha256-x25519
        local { auth = psk }\n remote { auth = psk }
        children { c { esp_proposals = aes128gcm16 } } } }
      secrets { ike { secret = a secret that is long enough } }`,
  });
  t.equal(policies.length, 1);
  t.notMatch(warnings, 'proposals');
});

t.test("a hub's connection is compared with its own keys, not those of other peers", async (t) => {
  const key = (...ids) => ({ owners: ids.map(parseId) });
  const spokes = Array.from({ length: 1000 }, (_, n) => key('hub.test', `s${n}.test`));
  const [own, wide] = [key('hub.test'), key('*.test')];
  const ring = new KeyRing([own, ...spokes, wide]);
  const candidates = (peer) => ring.candidates([parseId('hub.test')], parseId(peer));
  t.strictSame(candidates('S7.test'), [own, spokes[7], wide]);
  t.equal(candidates('stranger.test'), ring.all);
  t.equal(candidates('*.test'), ring.all);
});
