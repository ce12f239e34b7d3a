// One scrape: the text of all metrics.
import { Counter, Gauge, Registry } from 'prom-client';
import { isManual } from '../../../config/model.js';
import type { TunnelConfig } from '../../../config/model.js';
import type { Expiry } from '../../../ipsec/pki/credentials.js';
import type { Gateway } from '../../gateway.js';
import { VERSION } from '../../version.js';
import { EXPIRY_FAMILY, GATEWAY_FAMILIES, PRODUCER_FAMILIES, TUNNEL_FAMILIES } from './families.js';
import type { MetricFamily } from './families.js';

export const CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** In pieces, one for each family. */
export async function scrape(gateway: Gateway, reloadFailed: boolean): Promise<Buffer[]> {
  const { producers, tunnelCounters } = gateway.packets;
  const listing = await producers.list();
  const whole = { ...gateway.counters(), version: VERSION, reloadFailed };
  const expiries = listExpiries(gateway.config.tunnels);
  const tunnels = gateway.tunnels.all.map((tunnel) => {
    const status = gateway.statusOf(tunnel);
    return { status, installs: tunnelCounters.installsOf(status.name) };
  });
  return Promise.all([
    ...GATEWAY_FAMILIES.map((family) => render(family, [whole])),
    ...PRODUCER_FAMILIES.map((family) => render(family, listing)),
    render(EXPIRY_FAMILY, expiries),
    ...TUNNEL_FAMILIES.map((family) => render(family, tunnels)),
  ]);
}

async function render<Item>(family: MetricFamily<Item>, items: readonly Item[]): Promise<Buffer> {
  if (items.length === 0) return Buffer.alloc(0);
  const { name, type, help, labelNames } = family;
  const registry = new Registry();
  const options = { name, help, labelNames, registers: [registry] };
  const metric = type === 'counter' ? new Counter(options) : new Gauge(options);
  for (const item of items) {
    for (const [labels, value] of family.samples(item)) metric.inc(labels, value);
  }
  return Buffer.from(await registry.metrics());
}

/** Tunnels share certificates, so each subject is listed once, with its earliest date. */
function listExpiries(tunnels: readonly TunnelConfig[]): Expiry[] {
  const earliest = new Map<string, Expiry>();
  for (const [key, expiry] of tunnels.flatMap(expiriesOf)) {
    if (expiry.epochMs < (earliest.get(key)?.epochMs ?? Infinity)) earliest.set(key, expiry);
  }
  return [...earliest.values()];
}

/** Where a tunnel has both a certificate and its renewal, the renewal counts. */
function expiriesOf(tunnel: TunnelConfig): [key: string, expiry: Expiry][] {
  if (isManual(tunnel) || tunnel.keying.credentials.kind !== 'certificate') return [];
  const byDate = tunnel.keying.credentials.expiries.toSorted((a, b) => a.epochMs - b.epochMs);
  return [...new Map(byDate.map((expiry) => [`${expiry.role} ${expiry.subject}`, expiry]))];
}
