// When SAs are renewed, and when they expire.
import type { ChildSettings } from '../../ipsec/ike/settings.js';
import type { Advice } from '../diagnostic.js';
import type { TunnelBasics } from '../model.js';
import { CHILD_LIMITS, LIMITS } from '../schema.js';
import type { CHILD, TUNNEL } from '../schema.js';
import type { Section } from '../yaml/section.js';

interface Ages {
  readonly rekeyMs: number;
  readonly lifetimeMs: number;
}

const MINUTE_MS = 60_000;
const IKE_AGES: Ages = { rekeyMs: 240 * MINUTE_MS, lifetimeMs: 300 * MINUTE_MS };
const CHILD_AGES: Ages = { rekeyMs: 50 * MINUTE_MS, lifetimeMs: 60 * MINUTE_MS };
/** Clients rekey after a day at most, and some take no rekey from a server. So ours come later. */
const POOL_AGES: Ages = { rekeyMs: 27 * 60 * MINUTE_MS, lifetimeMs: 30 * 60 * MINUTE_MS };
/** Room for a rekey's retransmissions, however short the interval. */
const MIN_GRACE_MS = 30_000;

export function readIkeAges(tunnel: Section<typeof TUNNEL>): Ages {
  const rekey = tunnel.section('rekey', LIMITS);
  const ages = complete(
    tunnel.lacks('pool') ? IKE_AGES : POOL_AGES,
    rekey?.get('ike'),
    tunnel.section('lifetime', LIMITS)?.get('ike'),
  );
  if (ages.rekeyMs >= ages.lifetimeMs) rekey?.mistake('ike', tooLate('ike'));
  return ages;
}

export function readChildLimits(
  child: Section<typeof CHILD>,
  { pool }: TunnelBasics,
): Pick<ChildSettings, 'rekey' | 'lifetime'> {
  const soft = child.section('rekey', CHILD_LIMITS);
  const hard = child.section('lifetime', CHILD_LIMITS);
  const { rekeyMs, lifetimeMs } = complete(
    pool ? POOL_AGES : CHILD_AGES,
    soft?.get('child'),
    hard?.get('child'),
  );
  if (rekeyMs >= lifetimeMs) soft?.mistake('child', tooLate('child'));
  const rekey: { ms: number; bytes?: number; packets?: number } = { ms: rekeyMs };
  const lifetime: typeof rekey = { ms: lifetimeMs };
  // No hard limit follows from a soft amount: a fast link would reach it in mid-rekey.
  for (const unit of ['bytes', 'packets'] as const) {
    const limit = hard?.get(unit);
    const start = soft?.get(unit) ?? (limit && before(limit, CHILD_AGES));
    if (start) rekey[unit] = start;
    if (limit) lifetime[unit] = limit;
    if (start && limit && start >= limit) soft?.mistake(unit, tooLate(unit));
  }
  return { rekey, lifetime };
}

/** Where only one is given, the other keeps the proportion of the defaults. */
function complete(usual: Ages, rekeyMs?: number, lifetimeMs?: number): Ages {
  if (lifetimeMs) return { rekeyMs: rekeyMs ?? before(lifetimeMs, usual), lifetimeMs };
  if (!rekeyMs) return usual;
  const inProportion = Math.round((rekeyMs * usual.lifetimeMs) / usual.rekeyMs);
  return { rekeyMs, lifetimeMs: Math.max(inProportion, rekeyMs + MIN_GRACE_MS) };
}

function before(limit: number, { rekeyMs, lifetimeMs }: Ages): number {
  return Math.round(limit * (rekeyMs / lifetimeMs));
}

function tooLate(key: string): Advice {
  return {
    problem: 'the SA would expire before its renewal starts',
    fix: `make this less than lifetime.${key}, or give only one of the two`,
  };
}
