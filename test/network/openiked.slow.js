// espgate dials in to OpenIKED, which uses the kernel's IPsec and so runs in a guest.
import t from 'tap';
import { createGuestLine } from './support/guest.js';
import { NAMED, PSK } from './support/ike.js';
import { reaches, startGateway, SUBNETS } from './support/index.js';

t.setTimeout(600_000);
const { lab, g, p } = await createGuestLine(t);
const policy = `ikev2 "staff" passive esp from ${SUBNETS.p[4]} to dynamic from ${SUBNETS.p[6]} to dynamic
  local ${p.address[4]} peer any srcid ${NAMED.ours.remote_id} psk "${PSK}"
  config address 10.98.0.0/24 config address fd98::/112 config name-server 10.2.0.53`;
const file = lab.file('iked.conf', `${policy.replaceAll('\n', '')}\n`);
// It takes only a file that is root's.
await p.run(`install -m 600 ${file} /etc/iked.conf; modprobe -a af_key xfrm_user esp4`);
const iked = p.spawn(['iked', '-d', '-vv']);
// It gets its sockets only once the kernel has looked for every algorithm.
await iked.waitFor(/config_getsocket/, { timeoutMs: 300_000, intervalMs: 200 });

const remote_subnets = Object.values(SUBNETS.p);
const tunnel = { remote: p.address[4], psk: PSK, ...NAMED.ours, virtual_ip: true, remote_subnets };
const gateway = await startGateway(g, { tunnels: { lab: tunnel } });

// On Linux its SAs take only the family of the outer addresses, so its kernel drops our IPv6.
t.test('OpenIKED assigns addresses and a name server, and IPv4 passes', async (t) => {
  const status = await gateway.until('up').catch((cause) => {
    throw new Error(`iked's log:\n${iked.stderr.slice(-5000)}`, { cause });
  });
  t.match(status.virtual_ip, {
    addresses: [/^10\.98\.0\./, /^fd98::/],
    dns: { servers: ['10.2.0.53'] },
  });
  t.ok(await reaches(g, '10.2.0.2'));
  await gateway.ask('rekey', 'lab');
  t.ok(await reaches(g, '10.2.0.2'), 'and again after a rekey');
});
