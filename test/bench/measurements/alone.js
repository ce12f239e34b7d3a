// One gateway with all the cores to itself. Its peer is a program that costs little, or nobody.
import { fileURLToPath } from 'node:url';
import { ip, IP_IN_IP, parse, range, udp } from '../../ipsec/support/packets.js';
import { saOf } from '../../ipsec/support/rig.js';
import { sealEsp } from '../../ipsec/support/twin.js';

const FEED = fileURLToPath(new URL('../programs/feed.py', import.meta.url));
const FLOWS = 16;
const SEGMENTS = 44;
const SEGMENT_BYTES = 1360;
const HEADER_BYTES = 28;
const WARM_UP_SECONDS = 2;
const DISCARD_PORT = 9;

function dropAtIngress(node, device) {
  const chain = `chain input { type filter hook ingress device ${device} priority 0; meta protocol ip drop; }`;
  return node.run(['nft', '-f', '-'], { input: `table netdev sink {\n${chain}\n}\n` });
}

/** Returns Mbit/s of inner packets. */
async function feed({ nodes, contender, seconds }, from, counter, segmentBytes, flows) {
  const plan = {
    counter: `/run/feed/class/net/${counter}`,
    countedBytes: SEGMENTS * SEGMENT_BYTES + HEADER_BYTES,
    ...{
      segmentBytes,
      flows,
      seconds,
      warmUpSeconds: WARM_UP_SECONDS + (contender.secondsToSpread ?? 0),
    },
  };
  // Wherever it runs, it watches the gateway's device.
  const mount = `mkdir /run/feed && nsenter --net=/proc/${nodes.g.netns}/ns/net mount -n -t sysfs sysfs /run/feed`;
  await from.run(mount);
  const moved = JSON.parse(await from.run(['python3', FEED, JSON.stringify(plan)]));
  return (moved.bytes * 8) / moved.seconds / 1e6;
}

async function send(trial, targets) {
  const { g, p } = trial.nodes;
  await dropAtIngress(p, 'to-g');
  const file = g.lab.file('payload', Buffer.alloc(SEGMENTS * SEGMENT_BYTES));
  const flows = range(FLOWS * targets.length).map((flow) => ({
    from: [trial.source, 0],
    to: [targets[flow % targets.length], DISCARD_PORT],
    file,
  }));
  return feed(trial, g, `${trial.tunnel.device}/statistics/tx_bytes`, SEGMENT_BYTES, flows);
}

/** Manual keys, and a peer address of its own, for each tunnel. */
async function startWithTunnels(trial, count) {
  const { g, p } = trial.nodes;
  const peers = range(count).map((index) => ({
    address: `192.0.2.${2 + index}`,
    host: `10.2.${index}.1`,
    sa: saOf('aes128gcm16', 0x1000 + index),
  }));
  const manual = ({ spi, key }) => ({ spi, key: `0x${key.toString('hex')}` });
  const tunnelTo = ({ address, host, sa }) => ({
    ...{ remote: address, local_subnets: [trial.source], remote_subnets: [host] },
    ...{ esp: 'aes128gcm16', encap: 'udp' },
    manual: { in: manual(sa), out: manual(saOf('aes128gcm16', sa.spi + 0x1000)) },
  });
  await p.ip(...peers.map(({ address }) => `address replace ${address}/24 dev to-g`));
  const tunnels = Object.fromEntries(peers.map((peer, index) => [`t${index}`, tunnelTo(peer)]));
  trial.tunnel = await trial.contender.startAlone(g, tunnels);
  return peers;
}

/** The same packets come again and again, which manual keys allow. The window is still kept. */
async function receive(trial, peers) {
  const { g, p } = trial.nodes;
  await dropAtIngress(g, trial.tunnel.device);
  let segmentBytes;
  const flows = range(FLOWS).map((flow) => {
    const { address, host, sa } = peers[flow % peers.length];
    const datagrams = range(SEGMENTS).map((id) => {
      const fields = { from: host, to: trial.source, id, ports: [1000 + flow, DISCARD_PORT] };
      const payload = udp({ ...fields, size: SEGMENT_BYTES + HEADER_BYTES });
      const outer = ip({ from: address, to: g.address[4], protocol: IP_IN_IP[4], payload });
      return parse(sealEsp(sa, outer, 1 + flow * SEGMENTS + id)).payload;
    });
    segmentBytes = datagrams[0].length;
    const file = p.lab.file('esp', Buffer.concat(datagrams));
    return { from: [address, 4500], to: [g.address[4], 4500], file };
  });
  return feed(trial, p, `${trial.tunnel.device}/statistics/rx_bytes`, segmentBytes, flows);
}

const alone = (name, what, measure) => ({
  name,
  title: `One gateway, ${what}, Mbit/s`,
  digits: 0,
  hasOwnLab: true,
  measure,
});

const withTunnels = (count, measure) => async (trial) =>
  trial.contender.startAlone && measure(trial, await startWithTunnels(trial, count));

export default [
  alone('send', 'sending 16 flows', async (trial) => {
    await trial.connect();
    return trial.tunnel.device && send(trial, [trial.target]);
  }),
  alone('receive', 'receiving 16 flows', withTunnels(1, receive)),
  alone(
    'send8',
    'sending on 8 tunnels',
    withTunnels(8, (trial, peers) => {
      const hosts = peers.map(({ host }) => host);
      return send(trial, hosts);
    }),
  ),
  alone('receive8', 'receiving on 8 tunnels', withTunnels(8, receive)),
];
