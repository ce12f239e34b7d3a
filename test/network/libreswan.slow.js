// IKEv2 against Libreswan, with the Linux kernel carrying its traffic.
import t from 'tap';
import { Pki } from '../support/certificates.js';
import {
  crosses,
  expectedEncap,
  GUEST_PSK,
  placeCases,
  replaceChild,
  settlesOn,
  startEcho,
  testCase,
} from './support/guest-cases.js';
import { createGuestLine } from './support/guest.js';
import { startGateway } from './support/index.js';
import { startLibreswan } from './support/libreswan.js';

/** Our `ike`, Libreswan's, our `esp`, and Libreswan's. Each algorithm that both have, in some key size. */
// prettier-ignore
const ALGORITHMS = [
  ['aes128-sha256-prfsha256-modp2048', 'aes128-sha2_256;dh14', 'aes128-sha256', 'aes128-sha2_256'],
  ['aes192-sha384-prfsha384-modp3072', 'aes192-sha2_384;dh15', 'aes192-sha384', 'aes192-sha2_384'],
  ['aes256-sha512-prfsha512-modp4096', 'aes256-sha2_512;dh16', 'aes256-sha512', 'aes256-sha2_512'],
  ['3des-sha1-prfsha1-modp1536', '3des-sha1;dh5', '3des-md5', '3des-md5'],
  ['aes128ctr-sha256-prfsha256-ecp256', 'aes_ctr128-sha2_256;dh19', 'aes256ctr-aesxcbc', 'aes_ctr256-aes_xcbc'],
  ['aes128gcm16-prfsha256-ecp384', 'aes_gcm_c128-sha2_256;dh20', 'aes128gcm16', 'aes_gcm_c128'],
  ['aes256gcm12-prfsha384-ecp521', 'aes_gcm_b256-sha2_384;dh21', 'aes256gcm12', 'aes_gcm_b256'],
  ['aes192gcm8-prfsha512-x25519', 'aes_gcm_a192-sha2_512;dh31', 'aes192gcm8', 'aes_gcm_a192'],
  ['chacha20poly1305-prfsha256-x25519', 'chacha20_poly1305-sha2_256;dh31', 'chacha20poly1305', 'chacha20_poly1305'],
  ...[
    ['aes128ccm8', 'aes_ccm_a128'],
    ['aes192ccm12', 'aes_ccm_b192'],
    ['aes256ccm16', 'aes_ccm_c256'],
    ['aes128gmac', 'null_auth_aes_gmac128-null'],
    ['null-sha1', 'null-sha1'],
  ].map((esp) => ['aes256gcm16-prfsha256-x25519', 'aes_gcm_c256-sha2_256;dh31', ...esp]),
];

t.setTimeout(600_000);
const line = await createGuestLine(t);
const ca = new Pki(line.lab.file('pki')).authority('root', { key: 'rsa2048' });

function certified(label, key) {
  const ids = { g: `g.${label}.example.org`, p: `p.${label}.example.org` };
  const [own, holder] = [ids.g, ids.p].map((id) => ca.issue(id, { key, names: [`DNS:${id}`] }));
  const files = { cert: own.certFile, key: { file: own.keyFile }, ca: ca.certFile };
  return { ids, holder, ours: { ...files, psk: undefined }, rekeys: true };
}

const [rsa, ecdsa] = [certified('rsa', 'rsa2048'), certified('ecdsa', 'P-256')];
const cases = await placeCases(line, [
  { title: 'PSK and the defaults of both', rekeys: true },
  { title: 'Libreswan forbids UDP', theirs: { encapsulation: 'no' }, encap: 'raw' },
  { title: 'PSK over IPv6', outer: 6 },
  { title: 'PSK, espgate behind NAT', nat: 'g', rekeys: true },
  { title: 'PSK, Libreswan behind NAT', nat: 'p' },
  { title: 'RSA certificates', ...rsa, theirs: { authby: 'rsasig' } },
  { title: 'ECDSA certificates, behind NAT', ...ecdsa, nat: 'g', theirs: { authby: 'ecdsa' } },
  { title: 'transport mode', ours: { mode: 'transport' }, theirs: { type: 'transport' } },
  { title: 'IPComp', ours: { ipcomp: true }, theirs: { compress: 'yes' } },
  { title: 'AH', ours: { ah: 'sha256' }, theirs: { phase2: 'ah', ah: 'sha2_256' } },
  {
    title: 'PFS and ESN',
    ours: { ike: 'aes256gcm16-prfsha256-ecp256', esp: 'aes256gcm16-ecp256-esn' },
    theirs: { ike: 'aes_gcm256-sha2_256;dh19', esp: 'aes_gcm256;dh19', pfs: 'yes', esn: 'yes' },
    rekeys: true,
  },
  ...ALGORITHMS.map(([ike, theirIke, esp, theirEsp]) => ({
    title: `${ike} and ${esp}`,
    // The emulated peer takes so long over large groups that asking for UDP would be given up.
    ours: { ike, esp, encap: 'raw' },
    theirs: { ike: theirIke, esp: theirEsp },
  })),
]);

function connectionOf({ p, seenG, ids, near, far, isTransport, holder, theirs }) {
  const host = (address) => `${address}/${address.includes(':') ? 128 : 32}`;
  return {
    ...{ left: p, leftid: `@${ids.p}`, right: seenG, rightid: `@${ids.g}` },
    ...(!isTransport && { leftsubnet: host(far), rightsubnet: host(near) }),
    ...{ authby: 'secret', leftcert: holder?.name, ...theirs },
  };
}

const byName = (valueOf) => Object.fromEntries(cases.map((one) => [one.name, valueOf(one)]));
const peer = await startLibreswan(line.p, {
  connections: byName(connectionOf),
  psk: GUEST_PSK,
  ca,
  holders: [rsa.holder, ecdsa.holder],
});
const echoes = await startEcho(line);
const gateway = await startGateway(line.g, { tunnels: byName(({ tunnel }) => tunnel) });

/** The IKE SA goes first, so that the child's rekey proves its new keys. */
async function rekeyFromEachSide(t, one) {
  await replaceChild(gateway, one, async () => {
    await peer.whack('--rekey-ike', '--name', one.name);
    await peer.process.waitFor(new RegExp(`"${one.name}" #\\d+: initiator rekeyed IKE SA`));
    await peer.whack('--rekey-ipsec', '--name', one.name);
  });
  t.ok(await crosses(gateway, one), 'traffic crosses after a rekey by Libreswan');
  await replaceChild(gateway, one, () => gateway.ask('rekey', one.name));
  t.ok(await crosses(gateway, one), 'and after one by espgate');
}

async function check(t, one) {
  const { name, flow } = one;
  if (one.role === 'responder') await peer.whack('--initiate', '--name', name);
  if (!t.ok(await crosses(gateway, one), 'ping crosses')) return;
  t.ok(await echoes(flow.node, flow.far), 'TCP comes back unchanged');
  await t.resolves(settlesOn(gateway, one, one.encap ?? expectedEncap(one)), 'raw or in UDP');
  if (one.rekeys) await rekeyFromEachSide(t, one);
}

for (const one of cases) testCase(t, one, () => [gateway.log, peer.process.stderr], check);
