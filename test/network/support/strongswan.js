/**
 * strongSwan as a peer. It does ESP in its own process (kernel-libipsec), always inside UDP.
 *
 *     const peer = await startStrongSwan(line.p, {
 *       connections: { lab: connection(line, 'p', { child: { esp_proposals: 'aes128gcm16' } }) },
 *       secrets: { ike: { secret: 'correct horse' } },
 *     });
 *     await peer.initiate({ child: 'lab' });
 *     const [{ state, children }] = await peer.sas();
 */
import { copyFileSync, mkdirSync, writeFileSync } from 'node:fs';
import { basename, join } from 'node:path';
import { SUBNETS } from './line.js';
import { formatSettings, parseEvents } from './strongswan-text.js';

/** Where another strongSwan than Debian's is installed. */
const { STRONGSWAN_PREFIX: PREFIX } = process.env;
const CHARON = PREFIX ? join(PREFIX, 'libexec/ipsec/charon') : '/usr/lib/ipsec/charon';
const SWANCTL = PREFIX ? join(PREFIX, 'sbin/swanctl') : 'swanctl';
const VICI_SOCKET = '/run/charon.vici';
const TIMEOUT_SECONDS = 30;

const CREDENTIAL_PLUGINS = 'pem pkcs1 pkcs8 x509 pubkey';
/** The first plugin that offers something is used, so kernel-libipsec precedes kernel-netlink. */
export const PLUGINS = [
  'random nonce openssl aes sha1 sha2 hmac xcbc cmac ctr ccm gcm chapoly curve25519 ml sha3 kdf drbg',
  `${CREDENTIAL_PLUGINS} revocation constraints`,
  'kernel-libipsec kernel-netlink socket-default vici',
].join(' ');

function daemonSettings({ plugins = PLUGINS, logLevel = 1, settings }) {
  return {
    charon: {
      load: plugins,
      filelog: { stderr: { default: logLevel, ike_name: true, flush_line: true } },
      syslog: { daemon: { default: -1 } },
      ...settings,
    },
    // Left to itself, swanctl spends seconds on loading every plugin.
    swanctl: { load: `random openssl ${CREDENTIAL_PLUGINS}` },
  };
}

/** `{ child: 'lab', force: true }` becomes `--child lab --force`. */
function flags(options) {
  return Object.entries(options).flatMap(([name, value]) =>
    value === true ? [`--${name}`] : [`--${name}`, value],
  );
}

class StrongSwan {
  #env;
  #wrapper;

  constructor(node, options) {
    this.node = node;
    this.folder = node.lab.file('swanctl');
    const settingsFile = node.lab.file('strongswan.conf', formatSettings(daemonSettings(options)));
    this.#env = { STRONGSWAN_CONF: settingsFile, SWANCTL_DIR: this.folder };
    mkdirSync(this.folder);
    this.#wrapper = options.wrapper ?? [];
    this.process = node.spawn([...this.#wrapper, CHARON], { env: this.#env });
  }

  get log() {
    return this.process.stderr;
  }

  async ready() {
    await this.process.waitFor(/spawning \d+ worker threads/);
    const isOpen = async () => (await this.node.attempt(['test', '-S', VICI_SOCKET])).code === 0;
    await this.process.until('opening its socket', isOpen);
  }

  /** Runs swanctl and returns its output. A failure is thrown, with the daemon's log. */
  async swanctl(...args) {
    try {
      return await this.node.run([...this.#wrapper, SWANCTL, ...args], { env: this.#env });
    } catch (cause) {
      throw new Error(`${cause.message}\ncharon's log:\n${this.log}`, { cause });
    }
  }

  /**
   * Replaces the configuration, which has the sections and keys of swanctl.conf. `credentials`
   * lists files by swanctl's folder names: `{ private: [key], x509ca: [ca], x509crl: [crl] }`.
   */
  async load({ credentials = {}, ...sections }) {
    for (const [kind, files] of Object.entries(credentials)) {
      mkdirSync(join(this.folder, kind), { recursive: true });
      for (const file of files) copyFileSync(file, join(this.folder, kind, basename(file)));
    }
    writeFileSync(join(this.folder, 'swanctl.conf'), formatSettings(sections), { mode: 0o600 });
    await this.swanctl('--load-all', '--noprompt');
  }

  /** Sets up `{ child: NAME }` or `{ ike: NAME }`, and throws unless it comes up. */
  initiate(which) {
    return this.swanctl('--initiate', ...flags({ timeout: TIMEOUT_SECONDS, ...which }));
  }

  /** Starts to rekey `{ child: NAME }` or `{ ike: NAME }`. Poll `sas` to see it finish. */
  rekey(which) {
    return this.swanctl('--rekey', ...flags(which));
  }

  /** Deletes `{ child: NAME }` or `{ ike: NAME }`. `force: true` does not wait for the peer. */
  terminate(which) {
    return this.swanctl('--terminate', ...flags({ timeout: TIMEOUT_SECONDS, ...which }));
  }

  /** The IKE SAs under swanctl's own keys (`state`, `encr-alg`), plus `name` and `children`. */
  async sas() {
    const events = parseEvents(await this.swanctl('--list-sas', '--pretty'));
    return events.flatMap(Object.entries).map(([name, { 'child-sas': children, ...sa }]) => ({
      name,
      ...sa,
      children: Object.values(children),
    }));
  }

  /** Ends the daemon in good order: it tells its peers. */
  stop() {
    return this.process.stop();
  }

  /** Ends the daemon as a crash would. Its routes go with its TUN, so another can be started. */
  async kill() {
    const result = await this.process.kill();
    await this.node.run(['rm', '-f', '/run/charon.pid', VICI_SOCKET]);
    return result;
  }
}

/**
 * Starts charon in a node and loads `configuration` (see `load`). Options: `logLevel`, `plugins`,
 * `wrapper`, a command to put in front of its programs, and `settings`, which are further keys of
 * strongswan.conf's `charon` section.
 */
export async function startStrongSwan(node, configuration, options = {}) {
  const daemon = new StrongSwan(node, options);
  await daemon.ready();
  await daemon.load(configuration);
  return daemon;
}

/**
 * An IKEv2 connection from gateway `near` ('g' or 'p') to the other, by PSK, with one child named
 * `lab`. `outer` is an IP version and `inner` a list of them. `child` holds further keys of the
 * child, and all other options are keys of the connection, such as `proposals` or `local`.
 */
export function connection(nodes, near, { outer = 4, inner = [4], child, ...keys } = {}) {
  const far = near === 'g' ? 'p' : 'g';
  const subnets = (side) => inner.map((version) => SUBNETS[side][version]);
  return {
    version: 2,
    local_addrs: nodes[near].address[outer],
    remote_addrs: nodes[far].address[outer],
    local: { auth: 'psk', id: nodes[near].address[outer] },
    remote: { auth: 'psk', id: nodes[far].address[outer] },
    children: { lab: { local_ts: subnets(near), remote_ts: subnets(far), ...child } },
    ...keys,
  };
}

/** The release that is installed, such as 5.9.8. */
export async function strongSwanVersion(node) {
  return (await node.run([CHARON, '--version'])).match(/\d+(\.\d+)+/)[0];
}
