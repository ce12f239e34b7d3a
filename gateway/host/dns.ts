// Tells the host's resolver of the name servers behind a tunnel with a virtual IP.
import { isDeepStrictEqual } from 'node:util';
import type { Dns } from '../../ipsec/ike/message/cp-payload.js';
import type { Log } from '../daemon/log.js';
import { messageOf } from '../failure.js';
import { run } from './programs.js';
import type { HostInterface } from './setup.js';

export class HostDns {
  /** By device, what the resolver was told last. */
  #told = new Map<string, Dns>();

  constructor(private readonly log: Log) {}

  /**
   * With `isInDoubt` all is told again: a device may be new, or a crash may have left servers behind.
   * It never fails, since a tunnel without its names is still of use.
   */
  async follow(interfaces: readonly HostInterface[], isInDoubt: boolean): Promise<void> {
    const earlier = this.#told;
    this.#told = new Map(interfaces.flatMap(({ name, dns }) => (dns ? [[name, dns]] : [])));
    for (const [device, dns] of this.#told) {
      if (!isInDoubt && isDeepStrictEqual(dns, earlier.get(device))) continue;
      if (dns.servers.length === 0) await forgetDns([device]);
      else await this.#tell(device, dns);
    }
  }

  /** The devices stay when the gateway stops, but nothing answers behind them. */
  async close(): Promise<void> {
    await forgetDns([...this.#told.keys()]);
    this.#told.clear();
  }

  async #tell(device: string, dns: Dns): Promise<void> {
    const failures = [];
    for (const tell of [tellResolved, tellResolvconf]) {
      try {
        return await tell(device, dns);
      } catch (error) {
        failures.push(messageOf(error));
      }
    }
    const servers = dns.servers.join(' ');
    this.log.warn(`cannot use the name servers ${servers} on ${device}: ${failures.join(', or ')}`);
  }
}

/** Either program may be missing, or know nothing of the device. */
export async function forgetDns(devices: readonly string[]): Promise<void> {
  for (const device of devices) {
    await run('resolvectl', ['revert', device]).catch(() => undefined);
    await run('resolvconf', ['-d', recordOf(device), '-f']).catch(() => undefined);
  }
}

/** `~` sends a domain's queries there without making it a search domain, and `~.` sends all. */
async function tellResolved(device: string, { servers, domains }: Dns): Promise<void> {
  const routed = (domains.length > 0 ? domains : ['.']).map((domain) => `~${domain}`);
  await run('resolvectl', ['domain', device, ...routed]);
  await run('resolvectl', ['dns', device, ...servers]);
}

async function tellResolvconf(device: string, { servers, domains }: Dns): Promise<void> {
  const lines = servers.map((server) => `nameserver ${server}`);
  if (domains.length > 0) lines.push(`search ${domains.join(' ')}`);
  await run('resolvconf', ['-a', recordOf(device), '-m', '0'], lines);
}

/** Debian's resolvconf ranks records by name, and puts those of tunnels first. */
function recordOf(device: string): string {
  return `tun-${device}.espgate`;
}
