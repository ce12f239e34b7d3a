// The control thread's part of `espgate capture`: it passes what a tap sends on to the reader.
import type { Socket } from 'node:net';
import { Failure } from '../../failure.js';
import type { Gateway } from '../../gateway.js';
import { fileHeader } from '../pcap/capture-blocks.js';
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
  let isStopping = false;

  function review(): void {
    if (!tunnels.every((name) => gateway.tunnels.has(name))) return stop();
    const { remote } = gateway.tunnels.get(tunnels[tunnels.length - 1]).status();
    thread.send({ kind: 'tap', id, settings: { tunnels, remote, withKeys } });
  }

  function stop(): void {
    if (isStopping) return;
    isStopping = true;
    clearInterval(timer);
    thread.ask('endTap', id).then(end, end);
  }

  function end(): void {
    captures.delete(id);
    reader.setTimeout(END_TIMEOUT_MS, () => reader.destroy());
    reader.end(() => reader.destroy());
  }

  captures.set(id, (bytes, tap) => {
    // The tap holds back packets, but no keys. A reader that lets even those pile up is cut off.
    if (reader.writableLength > (thread.count + 1) * MAX_UNREAD_BYTES) reader.destroy();
    else
      reader.write(bytes, () => thread.sendTo(tap, { kind: 'tap-read', id, bytes: bytes.length }));
  });
  reader.write(fileHeader());
  reader.on('end', stop).on('close', stop).resume();
  review();
  if (!reader.readable) stop();
}
