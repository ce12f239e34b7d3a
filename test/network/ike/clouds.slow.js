// The snippets of docs/guides/peers.md, each against a strongSwan that stands in for that provider.
import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import t from 'tap';
import { parse } from 'yaml';
import { docExamples } from '../../support/doc-examples.js';
import { dropAt, OWN_ROUTES, PSK, rekeyFromPeer, SECRETS } from '../support/ike.js';
import { createLine, reaches, startGateway, transfer } from '../support/index.js';
import { startStrongSwan } from '../support/strongswan.js';

const EVERYTHING = { local_ts: '0.0.0.0/0', remote_ts: '0.0.0.0/0' };
const AWS_GROUPS = 'modp1024-modp2048-modp3072-ecp256-ecp384-ecp521-modp2048s256';
const GOOGLE_GROUPS = 'modp2048-modp1024-modp1536-modp3072-modp4096-ecp256-ecp384-x25519';
const CLOUDFLARE_GROUPS = 'ecp384-modp2048-modp1536';

/** By the heading of the snippet: the provider's proposals in its own order, and its shape. */
const STAND_INS = {
  strongSwan: { child: { local_ts: '10.2.0.0/24', remote_ts: '10.1.0.0/24' } },
  'AWS Site-to-Site VPN': {
    proposals: [
      `aes128-aes256-sha1-sha256-sha384-sha512-${AWS_GROUPS}`,
      `aes128gcm16-aes256gcm16-prfsha1-prfsha256-prfsha384-prfsha512-${AWS_GROUPS}`,
    ],
    child: {
      ...EVERYTHING,
      esp_proposals: [
        `aes128-aes256-sha1-sha256-sha384-sha512-${AWS_GROUPS}`,
        `aes128gcm16-aes256gcm16-${AWS_GROUPS}`,
      ],
    },
    afterwards: failOver,
  },
  'Azure VPN Gateway': {
    proposals: 'aes256-aes128-3des-sha1-sha256-modp1024',
    child: { ...EVERYTHING, esp_proposals: 'aes256gcm16,aes256-sha1,3des-sha1,aes256-sha256' },
  },
  'Google Cloud VPN': {
    proposals: [
      `aes128gcm16-aes256gcm16-prfaesxcbc-prfaescmac-prfsha1-prfsha256-prfsha512-${GOOGLE_GROUPS}`,
      `aes128-aes256-3des-aesxcbc-aescmac-sha1-sha256-sha512-${GOOGLE_GROUPS}`,
    ],
    child: {
      local_ts: '10.2.0.0/24,10.12.0.0/24',
      remote_ts: '10.1.0.0/24,10.11.0.0/24',
      esp_proposals: [
        `aes128gcm16-aes256gcm16-${GOOGLE_GROUPS}`,
        `aes128-aes256-sha256-sha512-sha1-${GOOGLE_GROUPS}`,
      ],
    },
    largestOuterPacket: 1460,
  },
  'Cloudflare WAN': {
    ourId: 'tunnel.account.ipsec.example.com',
    proposals: [
      `aes256gcm16-aes128gcm16-prfsha256-prfsha384-prfsha512-${CLOUDFLARE_GROUPS}`,
      `aes256-sha256-${CLOUDFLARE_GROUPS}`,
    ],
    child: {
      ...EVERYTHING,
      esp_proposals: [
        `aes256gcm16-aes128gcm16-${CLOUDFLARE_GROUPS}-noesn`,
        `aes256-aes128-sha256-sha1-${CLOUDFLARE_GROUPS}-noesn`,
      ],
    },
  },
};

async function startStandIn({ g, m, p }, tunnels, { proposals, child, ourId }) {
  await m.ip(`route add 203.0.113.0/24 via ${p.address[4]}`);
  const addresses = ['10.12.0.1', ...tunnels.map(([, { remote }]) => remote)];
  await p.ip(...addresses.map((address) => `address add ${address}/32 dev lo`));
  const connections = tunnels.map(([name, { remote }], index) => [
    name,
    {
      ...{ version: 2, local_addrs: remote, remote_addrs: g.address[4], proposals, mobike: false },
      local: { auth: 'psk', id: remote },
      remote: { auth: 'psk', id: ourId ?? g.address[4] },
      children: { [name]: { ...child, reqid: index + 1 } },
    },
  ]);
  const configuration = { connections: Object.fromEntries(connections), secrets: SECRETS };
  const peer = await startStrongSwan(p, configuration, { settings: OWN_ROUTES });
  await p.ip('route add 10.1.0.0/24 dev ipsec0');
  return peer;
}

async function failOver(t, { a, g, m, b }, gateway, peer) {
  const device = async () => (await g.run(`ip route get ${b.address[4]}`)).match(/dev (\S+)/)[1];
  await gateway.process.until('preferring the first', async () => (await device()) === 'aws1');
  await dropAt(m, 'ip daddr 203.0.113.101 udp dport 500');
  await peer.terminate({ ike: 'aws1' });
  await gateway.process.until('taking the second', async () => (await device()) === 'aws2');
  t.match(await g.run('ip link show aws1'), /NO-CARRIER/, 'during maintenance');
  t.ok(await reaches(a, b.address[4]), 'the second tunnel takes over');
}

t.jobs = 2;

for (const { heading, code } of docExamples('docs/guides/peers.md', { language: 'yaml' })) {
  t.test(heading, async (t) => {
    const standIn = STAND_INS[heading];
    const line = await createLine(t);
    const { a, g, m, b } = line;
    const tunnels = Object.entries(parse(code).tunnels);
    const names = tunnels.map(([name]) => name);
    for (const [, { psk }] of tunnels) {
      writeFileSync(join(line.lab.dir, psk.file), `${PSK}\n`, { mode: 0o600 });
    }
    const peer = await startStandIn(line, tunnels, standIn);
    const gateway = await startGateway(g, code);
    const carries = async (when) => {
      for (const name of names) t.equal((await gateway.until('up', name)).children.length, 1);
      t.ok(await reaches(a, b.address[4]), when);
    };

    await carries('it comes up');
    await rekeyFromPeer(peer, names);
    await carries('the provider rekeys');
    for (const name of names) await gateway.ask('rekey', name);
    await carries('we rekey');
    await dropAt(
      m,
      `ip saddr ${g.address[4]} udp dport 4500 ip length > ${standIn.largestOuterPacket ?? 1500}`,
    );
    const { sent, received } = await transfer(a, b, b.address[4], { bytes: 50_000 });
    t.same(received, sent, 'full-sized packets pass');
    await standIn.afterwards?.(t, line, gateway, peer);
  });
}
