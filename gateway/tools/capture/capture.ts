// The control thread's part of `espgate capture`: it passes what a tap sends on to the reader.
import type { Socket } from 'node:net';
import type { KeyedSa } from '../../../ipsec/ike/api.js';
import { Failure } from '../../failure.js';
import type { Gateway } from '../../gateway.js';
import { fileHeader, noteBlock } from '../pcap/capture-blocks.js';
import { ikeKeyRow } from './ike-key-lines.js';
import { MAX_UNREAD_BYTES } from './tap.js';

const MAX_CAPTURES = 4;
const REVIEW_INTERVAL_MS = 250;
const END_TIMEOUT_MS = 30_000;

/** The tunnel and those that carry it. The last is the one on the wire. Throws if it cannot start. */
export function tunnelsToCapture(gateway: Gateway, name: string): string[] {
  gateway.tunnels.get(name);
  if (gateway.packets.captures.size >= MAX_CAPTURES) {
    throw new Failure(`${MAX_CAPTURES} captures are running already. End one of them first.`);
  }
  const via = gateway.config.tunnels.find((tunnel) => tunnel.name === name)?.via;
  return via === undefined ? [name] : [name, ...tunnelsToCapture(gateway, via)];
}

/** It runs until the reader ends its side, or the tunnel is removed. */
export function capture(
  gateway: Gateway,
  tunnels: readonly string[],
  reader: Socket,
  withKeys: boolean,
): void {
  const { thread, captures } = gateway.packets;
  const id = thread.newId();
  const timer = setInterval(review, REVIEW_INTERVAL_MS);
  const revealed = new WeakSet<KeyedSa['keys']>();
  let isStopping = false;

  function reveal(sa: KeyedSa): void {
    const text = revealed.has(sa.keys) ? undefined : ikeKeyRow(sa);
    revealed.add(sa.keys);
    if (text !== undefined) send(noteBlock({ keys: [{ format: 'ikev2', text }] }));
  }

  function takeKeys(sa: KeyedSa, tunnel?: string): void {
    if (tunnel !== undefined && tunnels.includes(tunnel)) reveal(sa);
  }

  /** The tap holds back packets, but no keys. A reader that lets even those pile up is cut off. */
  function send(bytes: Uint8Array, onWritten?: () => void): void {
    if (reader.writableLength > (thread.count + 1) * MAX_UNREAD_BYTES) reader.destroy();
    else reader.write(bytes, onWritten);
  }

  function review(): void {
    if (!tunnels.every((name) => gateway.tunnels.has(name))) return stop();
    const { remote } = gateway.tunnels.get(tunnels[tunnels.length - 1]).status();
    thread.send({ kind: 'tap', id, settings: { tunnels, remote, withKeys } });
    // On a hub, a caller's tunnel is known only after its keys are.
    if (withKeys) gateway.ikeSasOf(tunnels).forEach(reveal);
  }

  function stop(): void {
    if (isStopping) return;
    isStopping = true;
    clearInterval(timer);
    gateway.ikeWatch.keyTakers.delete(takeKeys);
    thread.ask('endTap', id).then(end, end);
  }

  function end(): void {
    captures.delete(id);
    reader.setTimeout(END_TIMEOUT_MS, () => reader.destroy());
    reader.end(() => reader.destroy());
  }

  captures.set(id, (bytes, tap) =>
    send(bytes, () => thread.sendTo(tap, { kind: 'tap-read', id, bytes: bytes.length })),
  );
  if (withKeys) gateway.ikeWatch.keyTakers.add(takeKeys);
  reader.write(fileHeader());
  reader.on('end', stop).on('close', stop).resume();
  review();
  if (!reader.readable) stop();
}
