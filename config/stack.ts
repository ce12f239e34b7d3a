// `stack: userspace`, and the keys that lead traffic into and out of such a gateway.
import { ProtocolId } from '../ipsec/ike/message/numbers.js';
import { isAddress } from '../ipsec/ip/address.js';
import { NAT_T_PORT } from '../ipsec/ip/protocols.js';
import { covers } from '../ipsec/spd/ranges.js';
import { prefixSelector } from '../ipsec/spd/selector.js';
import type { Selector } from '../ipsec/spd/selector.js';
import type { Advice } from './diagnostic.js';
import { MAX_RELAYS } from './limits.js';
import { isManual, subnetsHereOf } from './model.js';
import type { ProxyLogin, Relay, TunnelConfig, UserspaceConfig } from './model.js';
import { PROXY, RELAY } from './schema.js';
import type { FILE } from './schema.js';
import type { ReadTunnel } from './tunnel/relations.js';
import { isEveryAddress, isLoopback } from './values/addresses.js';
import type { SecretReader } from './values/secret.js';
import { Section, splitAtCommas } from './yaml/section.js';
import { itemsOf } from './yaml/tree.js';
import type { Node } from './yaml/tree.js';

type File = Section<typeof FILE>;

const OWN_KEYS = ['proxy', 'forward', 'expose', 'dns', 'udp_port'] as const;
/** SOCKS counts each in one byte (RFC 1929 §2). */
const MAX_LOGIN_BYTES = 255;

export function isUserspace(file: File): boolean {
  return file.get('stack') === 'userspace';
}

export function readUserspace(
  file: File,
  tunnels: readonly ReadTunnel[],
  secrets: SecretReader,
): UserspaceConfig | undefined {
  if (!isUserspace(file)) {
    const advice = {
      problem: 'this is only for stack: userspace',
      fix: 'set that, or remove this',
    };
    if (file.lacks('stack') || file.get('stack'))
      for (const key of OWN_KEYS) if (file.owns(key)) file.mistake(key, advice);
    return undefined;
  }
  for (const { section, config } of tunnels) {
    const key = section?.get('encap') === 'raw' ? 'encap' : config && keyNeedingKernel(config);
    if (key) section?.mistake(key, needsKernel(key));
  }
  const configs = tunnels.flatMap(({ config }) => config ?? []);
  const isComplete = configs.length === tunnels.length;
  return {
    port: file.get('udp_port') ?? (configs.some(isCalled) ? NAT_T_PORT : 0),
    dns: file.get('dns') ?? [],
    proxy: readProxy(file.section('proxy', PROXY), secrets),
    forward: readRelays(file, 'forward', isComplete ? configs : undefined),
    expose: readRelays(file, 'expose', isComplete ? configs : undefined),
  };
}

type KernelKey = 'ah' | 'encap' | 'via' | 'snat' | 'masquerade';

export function keyNeedingKernel(tunnel: TunnelConfig): KernelKey | undefined {
  const hasAh = isManual(tunnel)
    ? tunnel.keying.ah !== undefined
    : tunnel.keying.children.some(({ proposals }) => proposals[0]?.protocol === ProtocolId.ah);
  if (hasAh) return 'ah';
  if (!isManual(tunnel) && tunnel.keying.encap === 'raw') return 'encap';
  if (tunnel.via !== undefined) return 'via';
  if (tunnel.pool?.masquerade) return 'masquerade';
  return tunnel.snat?.from && 'snat';
}

export function needsKernel(key: KernelKey): Advice {
  const what = {
    ah: 'AH',
    encap: 'ESP without UDP',
    via: 'a nested tunnel',
    snat: 'snat.from',
    masquerade: 'masquerade',
  };
  return {
    problem: `${what[key]} needs the kernel's stack`,
    fix: 'remove it, or use stack: kernel',
  };
}

/** The peer has to know our port before it has heard from us. */
function isCalled(tunnel: TunnelConfig): boolean {
  return isManual(tunnel) || tunnel.keying.children.every(({ start }) => start === 'wait');
}

function readProxy(
  proxy: Section<typeof PROXY> | undefined,
  secrets: SecretReader,
): UserspaceConfig['proxy'] {
  if (!proxy) return {};
  if (proxy.lacks('socks') && proxy.lacks('http'))
    proxy.mistake('socks', {
      problem: 'this starts no proxy',
      fix: 'give socks or http an address',
    });
  const hasLogin = !proxy.lacks('user') || !proxy.lacks('password');
  for (const key of ['socks', 'http'] as const) {
    const address = proxy.get(key);
    if (hasLogin || !address || isLoopback(address)) continue;
    proxy.mistake(key, {
      problem: 'other hosts could use the tunnel through this proxy',
      fix: 'give the proxy a user and a password, or listen on 127.0.0.1',
    });
  }
  const login = hasLogin ? readLogin(proxy, secrets) : undefined;
  return { socks: proxy.get('socks'), http: proxy.get('http'), login };
}

function readLogin(proxy: Section<typeof PROXY>, secrets: SecretReader): ProxyLogin | undefined {
  proxy.require('user');
  proxy.require('password');
  const [user, node] = [proxy.get('user'), proxy.child('password')];
  const password = node && secrets.readVerbatim(node)?.bytes;
  if (user === undefined || password === undefined) return undefined;
  const problem = `this must have 1 to ${MAX_LOGIN_BYTES} bytes`;
  if (user.includes(':') || Buffer.byteLength(user) > MAX_LOGIN_BYTES)
    return proxy.mistake('user', { problem: `${problem}, and no colon`, fix: 'choose another' });
  if (password.length === 0 || password.length > MAX_LOGIN_BYTES)
    return proxy.mistake('password', { problem, fix: 'choose another' });
  return { user, password };
}

function readRelays(file: File, key: 'forward' | 'expose', tunnels?: TunnelConfig[]): Relay[] {
  const list = file.child(key);
  const items = list && list.value !== '' ? itemsOf(list).flatMap(splitAtCommas) : [];
  if (items.length > MAX_RELAYS) {
    const problem = `there are more than ${MAX_RELAYS} of these`;
    return file.mistake(key, { problem, fix: 'list fewer, or use the proxy' }) ?? [];
  }
  const taken = new Set<string>();
  return items.flatMap((item) => {
    const node = spelledOut({ ...item, at: key });
    if (!node) {
      const fix =
        'write LISTEN=TO, such as 127.0.0.1:5432=10.2.0.7:5432, and /udp after it for UDP';
      return (
        file.report.mistake({ ...item, at: key }, { problem: 'this is not two addresses', fix }) ??
        []
      );
    }
    const section = new Section(RELAY, node, file.report);
    const [listen, to] = [section.get('listen'), section.get('to')];
    const protocol = section.get('protocol') ?? 'tcp';
    if (!listen || !to) return [];
    const relay = { protocol, listen, to };
    const place = `${protocol} ${listen.host} ${listen.port}`;
    if (taken.has(place))
      section.mistake('listen', { problem: 'this is listed twice', fix: 'remove one' });
    taken.add(place);
    if (tunnels) warnIfOutside(section, key, relay, tunnels);
    return relay;
  });
}

/** The short form, which a variable can hold, as the mapping that it stands for. */
function spelledOut(node: Node): Node | undefined {
  if (typeof node.value !== 'string') return node;
  const match = /^([^=]+)=([^=/]+)(?:\/([^=/]+))?$/.exec(node.value);
  if (!match) return undefined;
  const [, listen, to, protocol = 'tcp'] = match;
  const entries = Object.entries({ listen, to, protocol });
  return { ...node, value: new Map(entries.map(([key, value]) => [key, { ...node, value }])) };
}

/** Only a warning, since a tunnel may be added later. */
function warnIfOutside(
  section: Section<typeof RELAY>,
  kind: 'forward' | 'expose',
  relay: Relay,
  tunnels: readonly TunnelConfig[],
): void {
  const [key, side] =
    kind === 'forward' ? (['to', 'remote'] as const) : (['listen', 'local'] as const);
  const { host } = relay[key];
  if (!isAddress(host) || isEveryAddress(relay[key])) return;
  const mayHold = (subnets?: readonly Selector[]): boolean =>
    subnets?.some((one) => covers(one, prefixSelector(host))) ?? true;
  if (tunnels.flatMap(subnetsHereOf).some((child) => mayHold(child[`${side}Subnets`]))) return;
  const problem = `${host} is outside the ${side} subnets of every tunnel, so nothing will pass`;
  section.warn(key, { problem, fix: `correct it, or add it to ${side}_subnets` });
}
