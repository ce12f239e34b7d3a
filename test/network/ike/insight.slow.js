// What the operator sees of IKE, and a path that drops large packets, against strongSwan.
import { copyFileSync, mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { dropAt, startLab, startPairs, startPeer } from '../support/ike.js';
import { createLine, espgate, reaches, transfer } from '../support/index.js';

t.setTimeout(300_000);

t.test('TCP gets through a path that drops packets of over 1400 bytes in silence', async (t) => {
  const line = await createLine(t);
  const { a, g, m, b } = line;
  await Promise.all([
    dropAt(m, `ip saddr ${g.address[4]} meta length > 1400`),
    g.run('ethtool -K to-m tso off gso off tx-udp-segmentation off'),
    startPeer(line),
  ]);
  const gateway = await startLab(line);
  await gateway.until('up');
  await reaches(a, b.address[4], { size: 1300 });
  // strongSwan chooses CBC for IKE, whose messages grow by 16 bytes.
  const { children } = await gateway.until(({ probed_mtu }) => probed_mtu === 1392, 'lab', {
    intervalMs: 250,
    timeoutMs: 60_000,
  });
  t.ok(children[0].mtu < 1400 - 60);
  const { sent, received } = await transfer(a, b, b.address[4], { bytes: 100_000 });
  t.same(received, sent);
  const { stdout } = await gateway.command('status');
  t.match(stdout, /\ds old, rekey in \dh \d+m\n {2}connected for .*last packet in .* ago\n/);
  t.match(stdout, /we send none of over 1392 bytes/);
});

t.test('debug lists the messages of one tunnel, and tshark decrypts them', async (t) => {
  const line = await createLine(t);
  const { lab, g } = line;
  const specs = ['aes256gcm16-prfsha384-x25519', 'aes128-sha256-x25519'].map((ike) => ({
    ours: { ike, start: 'on-demand' },
    theirs: { proposals: ike },
  }));
  const { gateway } = await startPairs(line, specs);
  await gateway.command('debug', 't1');
  for (const name of ['t1', 't2']) {
    const [file, home] = [lab.file('ike.pcapng'), lab.file('wireshark')];
    mkdirSync(home);
    const keys = join(home, 'keys');
    const capture = g.spawn(espgate('capture', name, '-o', file, '--keys', keys));
    await capture.waitFor(/capturing/);
    await gateway.ask('restart', name);
    await gateway.until('up', name);
    await gateway.ask('rekey', name);
    await capture.stop('SIGINT');
    t.equal(readFileSync(`${keys}.ikev2`, 'utf8').trim().split('\n').length, 2);
    copyFileSync(`${keys}.ikev2`, join(home, 'ikev2_decryption_table'));
    const text = await g.run(['tshark', '-Vnr', file], { env: { WIRESHARK_CONFIG_DIR: home } });
    t.match(text, `Identification Data:g${name[1]}.example.org`);
    t.match(text, /\[correct\]/);
    t.notMatch(text, /\[incorrect/);
  }
  t.match(gateway.log, /t1: sent IKE_SA_INIT request 0: SA\[ike .*KE\[x25519\] Ni N\(NAT_DET/);
  t.match(gateway.log, /t1: received IKE_AUTH response 1: IDr\[fqdn "p1.example.org"\] AUTH/);
  t.notMatch(gateway.log, /debug t2/);
  await gateway.command('debug', '--off');
  const count = () => gateway.log.match(/CREATE_CHILD_SA/g).length;
  const before = count();
  await gateway.ask('rekey', 't1');
  t.equal(count(), before);
});
