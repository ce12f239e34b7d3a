// One scrape: the text of all metrics.
import { Counter, Gauge, Registry } from 'prom-client';
import type { Gateway } from '../../gateway.js';
import { VERSION } from '../../version.js';
import { EXPIRY_FAMILY, GATEWAY_FAMILIES, PRODUCER_FAMILIES, TUNNEL_FAMILIES } from './families.js';
import type { MetricFamily } from './families.js';

export const CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** In pieces, one for each family. */
export async function scrape(gateway: Gateway, reloadFailed: boolean): Promise<Buffer[]> {
  const { producers, tunnelCounters } = gateway.packets;
  await gateway.observeHost();
  const listing = await producers.list();
  const whole = { ...gateway.counters(), version: VERSION, reloadFailed };
  const expiries = gateway.certificates.expiries();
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
