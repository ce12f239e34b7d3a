import { writeFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import { stringify } from 'yaml';
import { ask, NotRunning } from '#gateway/daemon/control/client.js';
import { manualPair } from './manual-keys.js';

const MAIN = fileURLToPath(new URL('../../../dist/gateway/cli/main.js', import.meta.url));
const DEFAULT_SOCKET = '/run/espgate/control.sock';

/** The argument list for a command: `node.attempt(espgate('down'))`. */
export function espgate(...args) {
  return [process.execPath, MAIN, ...args];
}

/** TEST_THREADS=4 runs every gateway of this build whose configuration leaves it open with 4 threads. */
export function withThreads(config, program) {
  const { TEST_THREADS: threads } = process.env;
  if (threads === undefined || !program.includes(MAIN)) return config;
  if (typeof config !== 'string') return { threads, ...config };
  return /^threads:/m.test(config) ? config : `${config}\nthreads: ${threads}\n`;
}

/** Writes a configuration, given as an object or as YAML text, and returns its path. */
export function writeConfig(lab, config) {
  return lab.file('espgate.yaml', typeof config === 'string' ? config : stringify(config));
}

/** One `espgate run`. */
class Gateway {
  constructor(
    node,
    config,
    { wrapper = [], nodeOptions = [], program = espgate(), ...spawnOptions } = {},
  ) {
    this.node = node;
    this.config = config;
    this.program = program;
    this.file = writeConfig(node.lab, withThreads(config, program));
    this.socket = config.control ?? DEFAULT_SOCKET;
    const command = [...program, 'run', '-c', this.file].toSpliced(1, 0, ...nodeOptions);
    this.process = node.spawn([...wrapper, ...command], spawnOptions);
  }

  get log() {
    return this.process.stderr;
  }

  /** Waits until the gateway answers on its control socket. */
  async ready() {
    const answers = () =>
      this.status().catch((error) => {
        if (!(error.cause instanceof NotRunning)) throw error;
      });
    await this.process.until('answering on the control socket', answers, { intervalMs: 20 });
    return this;
  }

  /** What `espgate status --json` prints, without the cost of a process. */
  status() {
    return ask(this.node.path(this.socket), { command: 'status' }).catch((cause) => {
      throw new Error(`${this.node.name}: no status: ${cause.message}\n${this.log}`, { cause });
    });
  }

  /** Sends a command over the control socket: `ask('rekey', 'lab')`. */
  ask(command, name) {
    return ask(this.node.path(this.socket), { command, name });
  }

  /** Runs a command of the command line, however it ends: `command('wait', 'lab')`. */
  command(...args) {
    return this.node.attempt(espgate(...args, '--socket', this.socket));
  }

  async tunnel(name = 'lab') {
    return (await this.ask('status', name)).tunnels[0];
  }

  /** Waits until the tunnel's status meets `condition`, a function or a state, and returns it. */
  async until(condition, name = 'lab', options = {}) {
    const holds = typeof condition === 'string' ? ({ state }) => state === condition : condition;
    let last;
    const probe = async () => holds((last = await this.tunnel(name))) && last;
    return this.process
      .until(`${name}: ${condition}`, probe, { intervalMs: 25, ...options })
      .catch((cause) => {
        throw new Error(`${JSON.stringify(last)}\n${cause.message}`, { cause });
      });
  }

  /** Writes another configuration over its file, for the next reload. */
  rewrite(wanted) {
    const config = withThreads(wanted, this.program);
    writeFileSync(this.file, typeof config === 'string' ? config : stringify(config));
  }

  /** The drop counters that are not zero. */
  async drops() {
    const { drops } = await this.status();
    return Object.fromEntries(Object.entries(drops).filter(([, count]) => count > 0));
  }

  stop(signal) {
    return this.process.stop(signal);
  }

  kill() {
    return this.process.kill();
  }
}

/**
 * Starts a gateway without waiting for it. Options: `wrapper`, a command to put in front such as
 * setpriv; `nodeOptions`, arguments for Node; `program`, another espgate to run; and `env`.
 */
export function spawnGateway(node, config, options) {
  return new Gateway(node, config, options);
}

export function startGateway(node, config, options) {
  return spawnGateway(node, config, options).ready();
}

/** Starts gateways on G and P with the options of `manualPair`, and returns them as `{ g, p }`. */
export async function startTunnel(nodes, options) {
  const configs = manualPair(nodes, options);
  const [g, p] = await Promise.all([
    startGateway(nodes.g, configs.g),
    startGateway(nodes.p, configs.p),
  ]);
  return { g, p };
}
