// Hosts that differ from the one at hand: other tools, a kernel with less, a router that advertises.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { describeOldKernel, describeOldTool } from '#gateway/host/requirements.js';
import { applyCommand } from './support/host.js';
import { PSK } from './support/ike.js';
import { createLab, espgate, spawnGateway, until, writeConfig } from './support/index.js';

const lab = await createLab(t);
const subnets = { local_subnets: ['10.1.0.0/24'], remote_subnets: ['10.2.0.0/24'] };
const config = { tunnels: { lab: { remote: '192.0.2.254', psk: PSK, ...subnets } } };
const file = writeConfig(lab, config);

/** An environment in which `tool` first runs `script`, and then is itself. */
function withTool(tool, script) {
  const folder = lab.file('bin');
  mkdirSync(folder);
  const text = `#!/bin/bash\n${script}\nPATH=\${PATH#*:} exec ${tool} "$@"\n`;
  writeFileSync(join(folder, tool), text, { mode: 0o755 });
  return { env: { PATH: `${folder}:${process.env.PATH}:/usr/sbin:/sbin` } };
}

const refuse = (pattern, message) =>
  `if [[ $* == ${pattern} ]]; then echo "${message}" >&2; exit 1; fi`;
const OLD_NFT = `if [[ $1 == -v ]]; then echo 'nftables v0.9.3 (Topsy)'; exit; fi`;

const LACKS = {
  "BusyBox's ip": [
    withTool('ip', refuse('*', 'BusyBox v1.30.1 (Debian 1:1.30.1-6+b3) multi-call binary.')),
    /the ip command is BusyBox's[^]*install the iproute2 package/,
  ],
  'an old nft': [
    withTool('nft', `${OLD_NFT}\n${refuse("*'dport {'*", 'Error: syntax error')}`),
    /at "add rule inet \w+ \w+ udp sport .*syntax error(; |\n +fix: )nftables 0\.9\.3 is older/,
  ],
  'no fib expression': [
    withTool(
      'nft',
      refuse("*' fib '*", 'Error: Could not process rule: No such file or directory'),
    ),
    /nft failed at "add rule [^"]* fib saddr [^]*CONFIG_NFT_FIB_INET/,
  ],
  'no routing rules': [
    withTool(
      'ip',
      refuse('*-4*rule*', 'RTNETLINK answers: Address family not supported by protocol'),
    ),
    /CONFIG_IP_MULTIPLE_TABLES/,
  ],
};

t.jobs = 2;

for (const [index, [title, [options, message]]] of Object.entries(LACKS).entries()) {
  t.test(`run and doctor name ${title}`, async (t) => {
    const node = await lab.node(`lacks${index}`);
    const doctor = await node.attempt(espgate('doctor', '-c', file), options);
    t.match(doctor, { code: 1, stdout: message });
    t.equal(await node.run('nft list ruleset'), '', 'doctor leaves nothing');
    const run = await node.attempt(espgate('run', '-c', file), options);
    t.match(run, { code: 1, stderr: message });
  });
}

t.test('an old tool that does the job draws only a warning', async (t) => {
  const [node, options] = [await lab.node('old'), withTool('nft', OLD_NFT)];
  t.match(await node.run(espgate('doctor'), options), /^warning +programs: nftables 0\.9\.3 /m);
  const gateway = await spawnGateway(node, config, options).ready();
  t.ok(await gateway.process.waitFor(/nftables 0\.9\.3 is older.*upgrade to 0\.9\.8/));
});

t.test("nft's warnings about iptables rules do not stop a start", async (t) => {
  const options = withTool('nft', "echo 'XT target MASQUERADE not found' >&2");
  await t.resolves(spawnGateway(await lab.node('warned'), config, options).ready());
});

t.test('versions are compared by their numbers', async (t) => {
  t.match(describeOldKernel('5.4.0-216-generic'), /upgrade to 5\.10/);
  t.match(describeOldTool('ip', 'ip utility, iproute2-ss200127'), /upgrade to 5\.9/);
  t.equal(describeOldKernel('5.10.0-35-amd64'), undefined);
  t.equal(describeOldTool('ip', 'ip utility, iproute2-5.15.0, libbpf 0.5.0'), undefined);
  t.equal(describeOldTool('nft', 'nftables v0.9.8 (E.D.S.)'), undefined);
});

t.test("the real nft's refusal is told with the line that it refused", async (t) => {
  const node = await lab.node('quoting');
  const wrong = 'add rule inet t nowhere drop';
  const commands = ['add table inet t', 'add chain inet t c', wrong, 'add rule inet t c drop'];
  const script = `import { nftBatch } from '#gateway/host/programs.js';
    await nftBatch(${JSON.stringify(commands)}).catch(({ message }) => console.log(message));`;
  const output = await node.run([process.execPath, '--input-type=module', '--eval', script], {
    cwd: import.meta.dirname,
  });
  t.match(output, `nft failed at "${wrong}"`);
});

t.test('a default route from a router advertisement outlasts forwarding', async (t) => {
  const [g, router] = await Promise.all([lab.node('g'), lab.node('r', { forwarding: true })]);
  await lab.link([g, '2001:db8:1::1/64'], [router, '2001:db8:1::fe/64']);
  await g.ip('link add deaf type veth peer name other');
  await g.sysctl({ 'net.ipv6.conf.deaf.accept_ra': 0 });
  // RFC 4861 §4.2, with a router lifetime of 1,800 s.
  const advertise = `import socket
s = socket.socket(socket.AF_INET6, socket.SOCK_RAW, socket.IPPROTO_ICMPV6)
s.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_MULTICAST_HOPS, 255)
s.sendto(bytes.fromhex('8600000040000708' + '00' * 8), ('ff02::1', 0, 0, socket.if_nametoindex('to-g')))`;
  const hasRoute = async () => /proto ra/.test(await g.run('ip -6 route show default'));
  const learnRoute = () =>
    until('a default route', () => router.attempt(['python3', '-c', advertise]).then(hasRoute));
  await learnRoute();

  const policies = [['protect', 'fd00:1::/64', 'fd00:2::/64']];
  await g.run(applyCommand(lab, { policies, routed: [{ name: 'cloud' }] }));
  t.ok(await hasRoute(), 'the route is still there');
  const settings = await g.run(
    'cd /proc/sys/net/ipv6/conf; cat all/forwarding {to-r,deaf,cloud}/accept_ra | xargs',
  );
  t.equal(settings, '1 2 0 1\n', 'only a device that listened before goes on listening');
  await g.ip('route del ::/0');
  t.ok(await learnRoute(), 'and later advertisements are heard');
});
