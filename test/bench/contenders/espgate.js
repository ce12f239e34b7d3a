import { ikeTunnel } from '../../network/support/ike.js';
import { espgate, startGateway } from '../../network/support/index.js';

const NULL_CRYPTO = new URL('../programs/null-crypto.js', import.meta.url).href;

const DEVICE = 'esp0';

/** What both gateways have done so far. `--trace-gc` prints one line for each collection. */
async function countWork(gateways) {
  const work = { packets: 0, collections: 0 };
  for (const gateway of gateways) {
    const [child] = (await gateway.tunnel()).children;
    work.packets += child.packets_in + child.packets_out;
    work.collections += gateway.process.stdout.match(/ ms: (Scavenge|Mark-)/g)?.length ?? 0;
  }
  return work;
}

function variant(name, description, tunnelKeys, { settings, preload = [] } = {}) {
  const nodeOptions = ['--trace-gc', ...preload.map((url) => `--import=${url}`)];
  return {
    name,
    description,
    version: async (node) => `espgate ${(await node.run(espgate('--version'))).trim()}`,
    async start(nodes) {
      const startOn = (side, start) => {
        const lab = ikeTunnel(nodes, side, { ...tunnelKeys, start });
        return startGateway(nodes[side], { ...settings, tunnels: { lab } }, { nodeOptions });
      };
      const gateways = await Promise.all([startOn('g', 'on-demand'), startOn('p', 'wait')]);
      return {
        device: DEVICE,
        processes: gateways.map(({ process }) => process),
        countWork: () => countWork(gateways),
      };
    },
  };
}

const GCM_IN_UDP = { esp: 'aes128gcm16', encap: 'udp' };

function withThreads(name, threads) {
  const settings = { threads };
  return {
    ...variant(name, `aes128gcm16, ESP in UDP, threads: ${threads}`, GCM_IN_UDP, { settings }),
    secondsToSpread: threads === 'auto' ? 3 : 0,
    async startAlone(node, tunnels) {
      await startGateway(node, { ...settings, tunnels });
      return { device: DEVICE };
    },
  };
}

export default [
  variant('espgate-default', "the README's four keys", {}),
  withThreads('espgate', 'auto'),
  withThreads('espgate-1', 1),
  withThreads('espgate-2', 2),
  variant('espgate-null', 'ESP in UDP, with a producer that does nothing', GCM_IN_UDP, {
    settings: { crypto: { drivers: ['openssl', 'software'] } },
    preload: [NULL_CRYPTO],
  }),
  variant('espgate-raw', 'aes128gcm16, raw ESP', { esp: 'aes128gcm16', encap: 'raw' }),
  variant('espgate-cbc', 'aes256-sha256, ESP in UDP', { esp: 'aes256-sha256', encap: 'udp' }),
];
