// The network behind the tunnels, as programs use it: by name and port, with streams and errors.
import { lookup } from 'node:dns/promises';
import { HOST_NAME } from '../../config/values/addresses.js';
import type { Dns as PeerDns } from '../../ipsec/ike/message/cp-payload.js';
import { addressToBytes, canonicalAddress, isAddress } from '../../ipsec/ip/address.js';
import { Protocol } from '../../ipsec/ip/protocols.js';
import { LAST_PORT } from '../../ipsec/spd/selector.js';
import type { Gateway } from '../gateway.js';
import { Dns } from './dns.js';
import { NetworkError } from './errors.js';
import type { Routes } from './routes.js';
import { TunnelSocket } from './socket.js';
import type { Dial } from './socket.js';
import type { Stack } from './stack.js';
import type { Destination, Udp } from './udp.js';

export class Network {
  readonly udp: Udp;
  readonly #dns: Dns;

  constructor(
    private readonly gateway: Gateway,
    private readonly stack: Stack,
    private readonly routes: Routes,
  ) {
    this.udp = stack.udp;
    this.#dns = new Dns(this.routes, this.udp, (host, port) => this.socket().connect(port, host));
  }

  /** One that is not connected yet. */
  socket(allowHalfOpen = false): TunnelSocket {
    return new TunnelSocket(this.#dial, allowHalfOpen);
  }

  /** Without a host it listens on all our addresses. Returns the function that stops it. */
  listen(
    { host, port, allowHalfOpen }: { host?: string; port: number; allowHalfOpen?: boolean },
    onConnection: (socket: TunnelSocket) => void,
  ): () => void {
    checkPort(port);
    if (host !== undefined && !isAddress(host))
      throw new NetworkError('EINVAL', 'the host to listen on must be an IP address');
    return this.stack.tcp.listen(
      host === undefined ? host : addressToBytes(host),
      port,
      (connection) => {
        const socket = new TunnelSocket(undefined, allowHalfOpen);
        const handler = socket.adopt(connection);
        onConnection(socket);
        return handler;
      },
    );
  }

  /** Of a name's addresses, it takes the first that a tunnel leads to. */
  async find(protocol: number, host: string, port: number): Promise<Destination> {
    checkPort(port);
    const isCarried = (address: string): boolean => this.routes.leadTo(protocol, address, port);
    const addresses = isAddress(host)
      ? [canonicalAddress(host)]
      : await this.#resolve(host, isCarried);
    const address = addresses.find(isCarried) ?? addresses[0];
    return { path: await this.routes.find(protocol, address, port), port };
  }

  readonly #dial: Dial = async (host, port, handler) => {
    const { path } = await this.find(Protocol.Tcp, host, port);
    return this.stack.tcp.connect(path, port, handler);
  };

  /** Gives at least one address. The host's resolver is asked only if no tunnel has a DNS server. */
  async #resolve(host: string, isCarried: (address: string) => boolean): Promise<string[]> {
    if (!HOST_NAME.test(host))
      throw new NetworkError('EINVAL', 'the host is neither an IP address nor a name');
    const name = host.toLowerCase().replace(/\.$/, '');
    const servers = await this.#dnsServers(name);
    if (servers.length === 0) {
      const found = await lookup(host, { all: true });
      return found.map(({ address }) => canonicalAddress(address.split('%')[0]));
    }
    const addresses: string[] = [];
    for (const family of this.routes.families) {
      addresses.push(...(await this.#dns.lookUp(name, family, servers)));
      if (addresses.some(isCarried)) break;
    }
    if (addresses.length > 0) return addresses;
    throw new NetworkError('ENOTFOUND', `the tunnel's DNS server has no address for ${name}`);
  }

  /** The configured ones, or else a peer's: that of the name's domain first. */
  async #dnsServers(name: string): Promise<readonly string[]> {
    this.routes.checkRunning();
    const configured = this.gateway.config.userspace?.dns ?? [];
    if (configured.length > 0) return configured;
    const offers = (): PeerDns[] =>
      this.routes.dialled.flatMap(({ device: { dns } }) => (dns?.servers.length ? dns : []));
    // Until a peer has said that it has none, the name may be one that must not be asked in clear.
    for (const route of this.routes.dialled)
      if (offers().length === 0) await this.routes.waitUntilUp(route);
    const isFor = ({ domains }: PeerDns): boolean =>
      domains.some((domain) => `.${name}`.endsWith(`.${domain.toLowerCase()}`));
    return (offers().find(isFor) ?? offers().at(0))?.servers ?? [];
  }
}

function checkPort(port: number): void {
  if (!(Number.isInteger(port) && port >= 1 && port <= LAST_PORT))
    throw new NetworkError('EINVAL', `the port must be a number from 1 to ${LAST_PORT}`);
}
