// The times and other facts of negotiated SAs, as `status` gives them.
import type { ChildReport, SaTimes, SessionDetails } from '../../ipsec/ike/api.js';

/** In ISO 8601. */
export interface SaTimesStatus {
  readonly since: string;
  readonly rekey_at: string;
}

export interface IkeChildStatus extends SaTimesStatus {
  readonly pfs: boolean;
}

export interface IkeStatus {
  readonly up_since: string;
  readonly last_received: string | null;
  readonly ike_sa: SaTimesStatus & { readonly ppk: boolean; readonly mobike: boolean };
  readonly probed_mtu: number | null;
}

export function ikeStatus(details: SessionDetails): IkeStatus {
  const { upSinceMs, receivedAtMs, times, hasPpk, isMobile, probedMtu } = details;
  return {
    up_since: timeOf(upSinceMs),
    last_received: receivedAtMs === undefined ? null : timeOf(receivedAtMs),
    ike_sa: { ...timesStatus(times), ppk: hasPpk, mobike: isMobile },
    probed_mtu: probedMtu ?? null,
  };
}

export function ikeChildStatus({ times, hasPfs }: ChildReport): IkeChildStatus {
  return { ...timesStatus(times), pfs: hasPfs };
}

function timesStatus({ sinceMs, rekeyAtMs }: SaTimes): SaTimesStatus {
  return { since: timeOf(sinceMs), rekey_at: timeOf(rekeyAtMs) };
}

function timeOf(epochMs: number): string {
  return new Date(epochMs).toISOString();
}
