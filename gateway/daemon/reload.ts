// What a reload cannot change, and how its outcome is told.
import { isDeepStrictEqual } from 'node:util';
import type { Config } from '../../config/model.js';
import type { Changes } from '../tunnels/tunnel-set.js';

export interface Reloaded {
  readonly changes: Changes;
  readonly warnings: readonly string[];
  /** Keys whose new values were not applied. */
  readonly restartKeys: readonly string[];
}

const NAMES_SHOWN = 10;

const FIXED_AT_START: Readonly<Record<string, (config: Config) => unknown>> = {
  control: ({ control }) => control,
  metrics: ({ metrics }) => metrics,
  'interface.offload': (config) => config.interface.offload,
  mark: ({ mark }) => mark,
  threads: ({ threads }) => threads,
  stack: ({ userspace }) => userspace !== undefined,
  udp_port: ({ userspace }) => userspace?.port ?? 0,
  crypto: ({ crypto }) => crypto,
};

export function keysNeedingRestart(started: Config, wanted: Config): string[] {
  return Object.entries(FIXED_AT_START)
    .filter(([, valueIn]) => !isDeepStrictEqual(valueIn(started), valueIn(wanted)))
    .map(([key]) => key);
}

export function describeRestartKeys(keys: readonly string[]): string {
  return `not applied until the gateway is restarted: ${keys.join(', ')}`;
}

export function describeChanges({ renewed, ...others }: Changes): string {
  const parts = Object.entries({ ...others, 'new credentials for': renewed })
    .filter(([, names]) => names.length > 0)
    .map(([what, names]) => `${what} ${listNames(names)}`);
  return parts.join('; ') || 'no tunnel has changed';
}

export function listNames(names: readonly string[]): string {
  const more = names.length > NAMES_SHOWN ? ` and ${names.length - NAMES_SHOWN} more` : '';
  return `${names.slice(0, NAMES_SHOWN).join(', ')}${more}`;
}
