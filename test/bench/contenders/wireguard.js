import { SUBNETS } from '../../network/support/index.js';
import { OTHER_SIDE, routeThrough } from './routes.js';

const PORT = 51820;
/** Older releases refuse to run on Linux without this. */
const ENV = { WG_I_PREFER_BUGGY_USERSPACE_TO_POLISHED_KMOD: '1' };

async function makeKeys(node) {
  const privateKey = await node.run(['wg', 'genkey']);
  const publicKey = (await node.run(['wg', 'pubkey'], { input: privateKey })).trim();
  return { file: node.lab.file('wireguard.key', privateKey), publicKey };
}

async function startOn(nodes, side, program, keys) {
  const [node, far] = [nodes[side], OTHER_SIDE[side]];
  const daemon = node.spawn([program, '--foreground', 'wg0'], { env: ENV });
  const isOpen = async () => (await node.attempt(['wg', 'show', 'wg0'])).code === 0;
  await daemon.until('opening its socket', isOpen);
  await node.run([
    ...['wg', 'set', 'wg0', 'listen-port', PORT, 'private-key', keys[side].file],
    ...['peer', keys[far].publicKey, 'allowed-ips', SUBNETS[far][4]],
    ...['endpoint', `${nodes[far].address[4]}:${PORT}`],
  ]);
  await routeThrough(node, 'wg0');
  return daemon;
}

function variant(name, program, description) {
  return {
    name,
    description,
    version: async (node) => (await node.run([program, '--version'])).split('\n')[0],
    async start(nodes) {
      const keys = { g: await makeKeys(nodes.g), p: await makeKeys(nodes.p) };
      const starting = ['g', 'p'].map((side) => startOn(nodes, side, program, keys));
      return { device: 'wg0', processes: await Promise.all(starting) };
    },
  };
}

const { WIREGUARD_GO } = process.env;

export default [
  variant('wireguard-debian', 'wireguard-go', "ChaCha20-Poly1305, Debian's package"),
  ...(WIREGUARD_GO ? [variant('wireguard', WIREGUARD_GO, 'ChaCha20-Poly1305, WIREGUARD_GO')] : []),
];
