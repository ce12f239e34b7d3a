// Looks at what espgate has done to a node, and applies plans to it without a gateway.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

const APPLY_PLAN = fileURLToPath(new URL('programs/apply-plan.js', import.meta.url));

/** The argument list that applies setups, written as `hostSetup` of test/support takes them. */
export function applyCommand(lab, ...setups) {
  return [process.execPath, APPLY_PLAN, lab.file('setup.json', JSON.stringify(setups))];
}

/** The packets that the guard has dropped, by counter. */
export async function guardCounters(node) {
  const { nftables } = JSON.parse(await node.run('nft --json list counters'));
  const counters = nftables.flatMap(({ counter }) => counter ?? []);
  return Object.fromEntries(counters.map(({ name, packets }) => [name, packets]));
}

/** The names of the guard's tables. */
export async function guardTables(node) {
  return (await node.run('nft list tables')).match(/espgate_\d+/g) ?? [];
}

/** Options of `spawnGateway` for a `tool` that runs the shell `lines` first. */
export async function withTool(node, tool, lines) {
  const folder = node.lab.file('tools');
  const real = (await node.run(`PATH=$PATH:/usr/sbin:/sbin command -v ${tool}`)).trim();
  mkdirSync(folder);
  writeFileSync(join(folder, tool), `#!/bin/sh\n${lines}\nexec ${real} "$@"`, { mode: 0o700 });
  return { wrapper: ['env', `PATH=${folder}:${process.env.PATH}`] };
}

/** The device by which a packet would leave. `packet` is in the words of `ip route get`. */
export async function deviceFor(node, packet) {
  return JSON.parse(await node.run(`ip -json route get ${packet}`))[0].dev;
}

/** Sends one UDP datagram, whether or not the node's own kernel lets it out. */
export function sendDatagram(node, address, port = 9) {
  return node.attempt(`echo marker >/dev/udp/${address}/${port}`);
}

/** Devices, rules, routes and nftables, as text to compare. */
export function hostState(node) {
  return node.run(`ls /sys/class/net; nft list ruleset
    for family in -4 -6; do ip $family rule; ip $family route show table all; done`);
}
