// IKEv2 against strongSwan with the Linux kernel, for all that its own userspace ESP lacks.
import t from 'tap';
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
import { startStrongSwan } from './support/strongswan.js';
import { xfrmStates } from './support/xfrm.js';

const PLUGINS = 'random nonce openssl hmac kdf kernel-netlink socket-default vici';

/** `kernel` must match the SA with which the kernel receives. */
const ESP = { ours: {}, theirs: {}, kernel: /proto esp .* mode tunnel/ };
const AH = { ours: { ah: 'sha256' }, theirs: { ah_proposals: 'sha256' }, kernel: /proto ah / };
const IPCOMP = { ours: { ipcomp: true }, theirs: { ipcomp: true }, kernel: /proto comp / };
const withEsp = (esp, kernel) => ({ ours: { esp }, theirs: { esp_proposals: esp }, kernel });

function inTransportMode({ ours, theirs, kernel }) {
  return {
    ours: { ...ours, mode: 'transport' },
    theirs: { ...theirs, mode: 'transport' },
    kernel: kernel === ESP.kernel ? /proto esp .* mode transport/ : kernel,
  };
}

t.setTimeout(600_000);
const line = await createGuestLine(t);
const cases = await placeCases(line, [
  { title: 'the defaults', ...ESP },
  { title: 'raw ESP', ...ESP, ours: { encap: 'raw' } },
  { title: 'raw ESP over IPv6', ...ESP, outer: 6 },
  { title: 'ESN', ...withEsp('aes128-sha256-esn', /flag.* esn/) },
  { title: 'GMAC with ESN', ...withEsp('aes256gmac-esn', /flag.* esn[^]*rfc4543/) },
  {
    title: 'SHA-256 cut to 96 bits',
    ...withEsp('aes128-sha256_96', /hmac\(sha256\) \S+ \(256 bits\) 96/),
  },
  { title: 'AH', ...AH },
  { title: 'AH in transport mode over IPv6', ...inTransportMode(AH), outer: 6 },
  { title: 'IPComp', ...IPCOMP },
  { title: 'IPComp behind NAT', ...IPCOMP, nat: 'g' },
  { title: 'IPComp in transport mode', ...inTransportMode(IPCOMP) },
  { title: 'transport mode', ...inTransportMode(ESP) },
  { title: 'transport mode, espgate behind NAT', ...inTransportMode(ESP), nat: 'g' },
  { title: 'transport mode, strongSwan behind NAT', ...inTransportMode(ESP), nat: 'p' },
]);

function connectionOf({ name, p, seenG, ids, near, far, isTransport, theirs }) {
  return {
    ...{ version: 2, local_addrs: p, remote_addrs: seenG, mobike: false },
    local: { auth: 'psk', id: ids.p },
    remote: { auth: 'psk', id: ids.g },
    children: { [name]: { ...(!isTransport && { local_ts: far, remote_ts: near }), ...theirs } },
  };
}

const byName = (valueOf) => Object.fromEntries(cases.map((one) => [one.name, valueOf(one)]));
const peer = await startStrongSwan(
  line.p,
  { connections: byName(connectionOf), secrets: { ike: { secret: GUEST_PSK } } },
  { plugins: PLUGINS, settings: { install_routes: false, accept_private_algs: true } },
);
const echoes = await startEcho(line);
const gateway = await startGateway(line.g, { tunnels: byName(({ tunnel }) => tunnel) });

async function check(t, one) {
  const { name, flow, role, seenG, kernel } = one;
  if (role === 'responder') await peer.initiate({ child: name });
  if (!t.ok(await crosses(gateway, one), 'ping crosses')) return;
  t.ok(await echoes(flow.node, flow.far), 'TCP comes back unchanged');
  const used = (await xfrmStates(line.p)).filter((sa) => sa.source === seenG && sa.packets > 0);
  t.match(used.map(({ text }) => text).join(''), kernel, 'the kernel received it that way');
  await t.resolves(settlesOn(gateway, one, expectedEncap(one)), 'raw or in UDP');

  await replaceChild(gateway, one, () => peer.rekey({ child: name }));
  await replaceChild(gateway, one, () => gateway.ask('rekey', name));
  t.ok(await echoes(flow.node, flow.far), 'and again after a rekey from each side');
}

for (const one of cases) testCase(t, one, () => [gateway.log, peer.log], check);
