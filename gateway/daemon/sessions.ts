// The clients of pools, as `sessions`, `status` and the events show them. Other programs read these:
// fields may be added, never changed.
import type { PoolReport } from '../../ipsec/ike/api.js';
import type { IkeEvent, SessionReport } from '../../ipsec/ike/settings.js';

export interface SessionStatus {
  readonly tunnel: string;
  readonly session: number;
  /** The name that a login has proved, or else the identity. */
  readonly user: string;
  readonly remote_id: string;
  readonly addresses: readonly string[];
  readonly remote: string;
  readonly port: number;
  readonly since: string;
  readonly bytes_in: number;
  readonly bytes_out: number;
}

export interface PoolStatus {
  readonly sessions: number;
  readonly addresses: readonly { family: 'ipv4' | 'ipv6'; size: number; used: number }[];
}

export type SessionEvent = Omit<SessionStatus, 'tunnel'> & {
  readonly event: 'session_up' | 'session_down';
  readonly reason?: string;
  readonly reason_code?: string;
};

export function sessionStatus(report: SessionReport): Omit<SessionStatus, 'tunnel'> {
  return {
    session: report.id,
    user: report.user,
    remote_id: report.identity,
    addresses: report.addresses,
    remote: report.remote.address,
    port: report.remote.port,
    since: new Date(report.startedAtEpochMs).toISOString(),
    bytes_in: report.bytesIn,
    bytes_out: report.bytesOut,
  };
}

export function sessionEvent(event: Extract<IkeEvent, { session: SessionReport }>): SessionEvent {
  const why = 'problem' in event && {
    reason: event.problem.reason,
    reason_code: event.problem.code,
  };
  return { event: event.event, ...sessionStatus(event.session), ...why };
}

export function poolStatus({ sessionCount, addresses }: PoolReport): PoolStatus {
  return {
    sessions: sessionCount,
    addresses: addresses.map((each) => ({ ...each, family: `ipv${each.family}` })),
  };
}
