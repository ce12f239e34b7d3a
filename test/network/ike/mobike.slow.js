// A client changes its network, with strongSwan at either end (RFC 4555).
import t from 'tap';
import { readableHeartbeats, startHeartbeat } from '../support/heartbeat.js';
import { NAMED, PSK, rekeyFromPeer, SECRETS } from '../support/ike.js';
import { capture, createLine, startGateway, SUBNETS } from '../support/index.js';
import { startStrongSwan } from '../support/strongswan.js';
import { connect, serve } from '../support/talk.js';

t.setTimeout(300_000);

/** Takes the node's IPv4 address and default route away, and gives it others in the same network. */
function renumber(node, network) {
  return node.ip(
    `address delete ${node.address[4]}/24 dev to-m`,
    `address add ${network}.77/24 dev to-m`,
    `route replace default via ${network}.254`,
  );
}

/** Opens a TCP connection, and checks that it outlives `move` and that nothing shows on the wire. */
async function assertSurvives(t, { client, host, m }, move) {
  await serve(host, 7000);
  const talk = connect(client, host.address[4], 7000);
  const address = await talk();
  const wire = await capture(m, 'any');
  const outageMs = await startHeartbeat(client, host.address[4], [address]).outageMs(move);
  t.equal(await talk(), address, `the connection goes on after ${outageMs} ms`);
  t.equal(readableHeartbeats(await wire.stop()), 0);
  return talk;
}

t.test('strongSwan moves', async (t) => {
  const { a, g, m, p } = await createLine(t);
  const lab = {
    ...{ remote: 'any', psk: PSK, local_id: NAMED.ours.local_id },
    ...{ pool: '10.99.0.0/24', local_subnets: SUBNETS.g[4], liveness: { interval: '2s' } },
  };
  const gateway = await startGateway(g, { tunnels: { lab } });
  const theirs = {
    ...{ version: 2, remote_addrs: g.address[4], vips: '0.0.0.0', ...NAMED.theirs },
    children: { lab: { remote_ts: SUBNETS.g[4] } },
  };
  const peer = await startStrongSwan(p, { connections: { lab: theirs }, secrets: SECRETS });
  await peer.initiate({ child: 'lab' });
  await p.ip('address flush dev to-m scope global to 2000::/3', 'link set to-b down');
  const move = () => renumber(p, '198.51.100');
  const talk = await assertSurvives(t, { client: p, host: a, m }, move);
  await peer.process.waitFor(/parsed INFORMATIONAL request \d+ \[ N\(COOKIE2\) \]/);
  await rekeyFromPeer(peer, ['lab']);
  await gateway.ask('rekey', 'lab');
  await talk();
  t.match((await gateway.ask('sessions')).sessions, [{ session: 1, remote: '198.51.100.77' }]);
});

t.test('espgate moves', async (t) => {
  const { g, m, p, b } = await createLine(t);
  const theirs = {
    ...{ version: 2, pools: 'pool', dpd_delay: '2s', ...NAMED.theirs },
    children: { lab: { local_ts: SUBNETS.p[4] } },
  };
  const pools = { pool: { addrs: '10.99.0.0/24' } };
  const peer = await startStrongSwan(p, { connections: { lab: theirs }, pools, secrets: SECRETS });
  const lab = {
    ...{ remote: p.address[4], psk: PSK, ...NAMED.ours },
    ...{ virtual_ip: true, remote_subnets: SUBNETS.p[4] },
  };
  const gateway = await startGateway(g, { tunnels: { lab } });
  await gateway.until('up');
  const talk = await assertSurvives(t, { client: g, host: b, m }, () => renumber(g, '192.0.2'));
  await gateway.ask('rekey', 'lab');
  await rekeyFromPeer(peer, ['lab']);
  await talk();
  t.match(await peer.sas(), [{ 'remote-host': '192.0.2.77' }]);
  t.match(peer.log, /N\(UPD_SA_ADDR\)/);
  t.equal(gateway.log.match(/authenticated/g).length, 1);
});
