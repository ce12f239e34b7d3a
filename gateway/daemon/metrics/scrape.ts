// One scrape. It runs on the packet thread, so it works in slices and lets packets pass in between.
import { setImmediate as nextTurn } from 'node:timers/promises';
import { Counter, Gauge, Registry } from 'prom-client';
import { isManual } from '../../../config/model.js';
import type { TunnelConfig } from '../../../config/model.js';
import type { Expiry } from '../../../ipsec/pki/credentials.js';
import type { Gateway } from '../../gateway.js';
import { VERSION } from '../../version.js';
import { EXPIRY_FAMILY, GATEWAY_FAMILIES, PRODUCER_FAMILIES, TUNNEL_FAMILIES } from './families.js';
import type { MetricFamily } from './families.js';

export const CONTENT_TYPE = Registry.PROMETHEUS_CONTENT_TYPE;

/** About a millisecond of work. */
const ITEMS_PER_TURN = 64;
const HELP_AND_TYPE = /^#.*\n#.*\n/;

/** The text of all metrics, in pieces. */
export async function scrape(gateway: Gateway, reloadFailed: boolean): Promise<Buffer[]> {
  const whole = { ...gateway.counters(), version: VERSION, reloadFailed };
  const { tunnelCounters } = gateway.path;
  return [
    await render(GATEWAY_FAMILIES, [whole], (reading) => reading),
    await render(PRODUCER_FAMILIES, gateway.producers.list(), (producer) => producer),
    await render([EXPIRY_FAMILY], await listExpiries(gateway.config.tunnels), (expiry) => expiry),
    await render(TUNNEL_FAMILIES, gateway.tunnels.all, (tunnel) => {
      const status = gateway.statusOf(tunnel);
      return { status, installs: tunnelCounters.installsOf(status.name) };
    }),
  ].flat();
}

async function* inSlices<Item>(items: readonly Item[]): AsyncGenerator<Item[]> {
  for (let first = 0; first < items.length; first += ITEMS_PER_TURN) {
    yield items.slice(first, first + ITEMS_PER_TURN);
    await nextTurn();
  }
}

/** The format wants each family's lines together, under one heading. */
async function render<Source, Item>(
  families: readonly MetricFamily<Item>[],
  sources: readonly Source[],
  read: (source: Source) => Item,
): Promise<Buffer[]> {
  const pieces = families.map((): Buffer[] => []);
  for await (const slice of inSlices(sources)) {
    const items = slice.map(read);
    for (const [index, family] of families.entries()) {
      const text = await format(family, items);
      const isFirst = pieces[index].length === 0;
      pieces[index].push(Buffer.from(isFirst ? text : text.replace(HELP_AND_TYPE, '')));
    }
  }
  return pieces.flat();
}

function format<Item>(family: MetricFamily<Item>, items: readonly Item[]): Promise<string> {
  const { name, type, help, labelNames } = family;
  const registry = new Registry();
  const options = { name, help, labelNames, registers: [registry] };
  const metric = type === 'counter' ? new Counter(options) : new Gauge(options);
  for (const item of items) {
    for (const [labels, value] of family.samples(item)) metric.inc(labels, value);
  }
  return registry.metrics();
}

/** Tunnels share certificates, so each subject is listed once, with its earliest date. */
async function listExpiries(tunnels: readonly TunnelConfig[]): Promise<Expiry[]> {
  const earliest = new Map<string, Expiry>();
  for await (const slice of inSlices(tunnels)) {
    for (const [key, expiry] of slice.flatMap(expiriesOf)) {
      if (expiry.epochMs < (earliest.get(key)?.epochMs ?? Infinity)) earliest.set(key, expiry);
    }
  }
  return [...earliest.values()];
}

/** Where a tunnel has both a certificate and its renewal, the renewal counts. */
function expiriesOf(tunnel: TunnelConfig): [key: string, expiry: Expiry][] {
  if (isManual(tunnel) || tunnel.keying.credentials.kind !== 'certificate') return [];
  const byDate = tunnel.keying.credentials.expiries.toSorted((a, b) => a.epochMs - b.epochMs);
  return [...new Map(byDate.map((expiry) => [`${expiry.role} ${expiry.subject}`, expiry]))];
}
