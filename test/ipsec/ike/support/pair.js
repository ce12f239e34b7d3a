// The two ends of one tunnel, G and P, and what should be true of them.
import assert from 'node:assert/strict';
import { proposalOf } from '#ipsec/ike/negotiation/proposals.js';
import { udp } from '../../support/packets.js';
import { HOUR_MS } from './site.js';
import { World } from './world.js';

export const G = { address: '192.0.2.1', subnet: '10.1.0.0/24', host: '10.1.0.2' };
export const P = { address: '198.51.100.1', subnet: '10.2.0.0/24', host: '10.2.0.2' };

export const ike = (...lists) => ({ proposals: lists.map((each) => proposalOf('ike', each)) });
export const esp = (...lists) => ({
  proposals: lists.map((each) => proposalOf('esp', `${each}-noesn`)),
});
export const psk = (text) => ({ credentials: { kind: 'psk', secret: Buffer.from(text) } });

/** No liveness checks get in the way. */
export const QUIET = { liveness: { intervalMs: HOUR_MS, timeoutMs: 30_000 } };
export const CLASSIC = { ...ike('aes256gcm16-prfsha256-x25519'), child: esp('aes128gcm16-x25519') };
export const HYBRID = {
  ...ike('aes256gcm16-prfsha256-x25519-ke1_mlkem768'),
  child: esp('aes128gcm16-x25519-ke1_mlkem768'),
};

/** Starts end `g`, which connects, or `p`, which waits. `child` holds settings of its one child. */
export function startEnd(world, name, { child, ...settings } = {}) {
  const [near, far] = name === 'g' ? [G, P] : [P, G];
  const site = world.site(near.address);
  const start = name === 'g' ? 'now' : 'wait';
  const children = [{ local: [near.subnet], remote: [far.subnet], start, ...child }];
  const connection = site.connect({ to: far.address, children, ...settings });
  return Object.assign(site, { host: near.host, connection });
}

/** Both ends, after they have had three seconds to connect. */
export function startPair(atG = {}, atP = atG, world = new World()) {
  const p = startEnd(world, 'p', atP);
  const g = startEnd(world, 'g', atG);
  world.run(3000);
  return { world, g, p };
}

export const stateOf = (site) => site.connection.report().state;
export const problemOf = (site) => site.connection.report().problem;

export function carriesTraffic(world, g, p) {
  return world.reaches(g, g.host, p, p.host) && world.reaches(p, p.host, g, g.host);
}

/** Starts the command. The list gets its outcome: 'done', or why it failed. */
export function rekey(site, outcomes = []) {
  site.connection.rekey((failure = 'done') => outcomes.push(failure));
  return outcomes;
}

/** As the engine does when the soft lifetime is reached. */
export function expireSoftly(site) {
  site.connection.expire(site.connection.report().children[0].installed, 'soft');
}

export function ikeSpisOf(site) {
  return site.connection.sessions.map(({ sa }) => Object.values(sa.spis).sort().join(' ')).join();
}

/** The SPIs of every installed pair, G's inbound one first. */
export function spisOf(site) {
  const sides = site.address === G.address ? ['inbound', 'outbound'] : ['outbound', 'inbound'];
  const spis = (params) => sides.map((side) => params[side].at(-1).spi).join(' ');
  return [...site.installed.values()].map(spis).sort();
}

/** Throws unless both are up with the same SAs and no others, and traffic passes. */
export function assertAgreement({ world, g, p }, { children = 1, sas = 1 } = {}) {
  assert.deepEqual([g, p].map(stateOf), ['up', 'up']);
  assert.deepEqual([ikeSpisOf(g), spisOf(g)], [ikeSpisOf(p), spisOf(p)]);
  for (const site of [g, p]) {
    const { inventory } = site.ike;
    assert.deepEqual(
      [inventory.sas, inventory.children, site.installed.size, site.reserved.size],
      [sas, children, children, 0],
    );
  }
  assert.ok(carriesTraffic(world, g, p));
}

/** Closes both ends, and throws if either still holds anything when all timeouts have passed. */
export function assertCleanEnd({ world, g, p }) {
  for (const site of [g, p]) site.connection.close();
  world.tickMs = 10_000;
  world.run(80_000);
  for (const site of [g, p]) {
    assert.deepEqual(site.ike.inventory, { sas: 0, children: 0, timers: 0 });
    assert.deepEqual([site.installed.size, site.reserved.size], [0, 0]);
  }
}

const PACKETS = [udp({ from: G.host, to: P.host }), udp({ from: P.host, to: G.host })];

/** Sends packets each way. The function that it returns stops, and throws unless all came, once. */
export function stream({ world, g, p }, intervalMs) {
  const expected = [p.delivered.length, g.delivered.length];
  let isOn = true;
  const send = () => {
    if (!isOn) return;
    [g, p].forEach((site, index) => {
      site.process('output', PACKETS[index]);
      expected[index] += 1;
    });
    world.after(intervalMs, send);
  };
  send();
  return () => {
    isOn = false;
    world.run(2 * world.packetDelayMs);
    assert.deepEqual([g.losses, p.losses], [{}, {}]);
    assert.deepEqual([p.delivered.length, g.delivered.length], expected);
  };
}
