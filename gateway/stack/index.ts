// espgate/tunnel: a tunnel inside the caller's own process, with no privileges.
import { setTimeout as sleep } from 'node:timers/promises';
import { formatDiagnostic } from '../../config/diagnostic.js';
import { loadForProgram } from '../../config/load.js';
import { DRIVER_NAMES } from '../../drivers/index.js';
import type { Fields, Log } from '../daemon/log.js';
import type { GatewayStatus } from '../daemon/status.js';
import { NetworkError } from './errors.js';
import { UserspaceGateway } from './gateway.js';
import type { ConnectOptions, TunnelSocket } from './socket.js';

export type { ConnectOptions, TunnelSocket };

/** As in the configuration file, or the bytes themselves. */
export type Secret =
  string | Uint8Array | { file: string } | { env: string } | { hex: string } | { base64: string };

/** The keys of one tunnel, or with `tunnels` those of a whole configuration file. */
export interface TunnelSettings {
  remote?: string;
  local_subnets?: string | readonly string[];
  remote_subnets?: string | readonly string[];
  psk?: Secret;
  /** Name servers behind the tunnel. */
  dns?: string | readonly string[];
  tunnels?: Readonly<Record<string, TunnelSettings>>;
  [key: string]: unknown;
}

export interface OpenOptions {
  /** How long the tunnels may take to come up. Default: 30 seconds. */
  readonly timeoutMs?: number;
  /** Gets the lines that `espgate run` would log. Without it, nothing is logged. */
  readonly log?: (level: keyof Log, message: string, fields?: Fields) => void;
}

export interface ListenOptions {
  readonly port: number;
  /** Default: all our addresses inside the tunnel. */
  readonly host?: string;
  readonly allowHalfOpen?: boolean;
}

/** Its functions need no `this`, so they can be passed as `createConnection` and the like. */
export interface Tunnel {
  /** As `net.connect`. The socket emits `connect`, or an `error` with a `code`. */
  readonly connect: {
    (port: number, host: string): TunnelSocket;
    (options: ConnectOptions & { readonly allowHalfOpen?: boolean }): TunnelSocket;
  };
  /** As `new net.Socket()`, for a library that calls `connect` on it. */
  readonly socket: () => TunnelSocket;
  readonly listen: (
    port: number | ListenOptions,
    onConnection: (socket: TunnelSocket) => void,
  ) => { close(): void };
  /** What `espgate status --json` prints. */
  readonly status: () => Promise<GatewayStatus>;
  /** Resets the connections that are left, tells the peer, and lets go of everything. */
  readonly close: () => Promise<void>;
}

const DEFAULT_TIMEOUT_MS = 30_000;
const POLL_MS = 10;
/** These tunnels are not meant to be up yet. */
const AT_REST = ['disabled', 'waiting_for_traffic', 'waiting_for_peer'];

/** Takes settings or the path of a file, and resolves once every tunnel that starts at once is up. */
export async function openTunnel(
  source: TunnelSettings | string,
  { timeoutMs = DEFAULT_TIMEOUT_MS, log: write }: OpenOptions = {},
): Promise<Tunnel> {
  const at = (level: keyof Log) => (message: string, fields?: Fields) =>
    write?.(level, message, fields);
  const log = { error: at('error'), warn: at('warn'), info: at('info'), debug: at('debug') };
  const { config, warnings } = loadForProgram(source, process.env, DRIVER_NAMES);
  for (const warning of warnings) log.warn(formatDiagnostic(warning));
  const gateway = await UserspaceGateway.create(config, log);
  try {
    await gateway.apply(config);
    await waitUntilUp(gateway, performance.now() + timeoutMs);
    return asTunnel(gateway);
  } catch (error) {
    await gateway.stop();
    throw error;
  }
}

/** A refusal ends the wait. */
async function waitUntilUp(gateway: UserspaceGateway, deadlineMs: number): Promise<void> {
  for (; ; await sleep(POLL_MS)) {
    const pending = gateway.tunnels.all
      .map((tunnel) => tunnel.status())
      .filter(({ state, reason_code }) => state !== 'up' && !AT_REST.includes(reason_code ?? ''));
    const isLate = performance.now() >= deadlineMs;
    const failed = pending.find(({ state }) => state === 'down' || (isLate && state !== 'partial'));
    if (failed)
      throw new NetworkError(
        'ENETDOWN',
        `the tunnel ${failed.name} is ${failed.state}: ${failed.reason}`,
      );
    if (pending.length === 0 || isLate) return;
  }
}

function asTunnel(gateway: UserspaceGateway): Tunnel {
  const { network } = gateway;
  let closing: Promise<void> | undefined;
  return {
    connect(target: number | (ConnectOptions & { allowHalfOpen?: boolean }), host?: string) {
      const options =
        typeof target === 'object' ? target : { port: target, host, allowHalfOpen: false };
      return network.socket(options.allowHalfOpen).connect(options);
    },
    socket: () => network.socket(),
    listen: (port, onConnection) => ({
      close: network.listen(typeof port === 'object' ? port : { port }, onConnection),
    }),
    status: () => gateway.status(),
    close: () => (closing ??= gateway.stop()),
  };
}
