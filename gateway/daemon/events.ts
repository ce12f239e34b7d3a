// What happens to tunnels, as one stream for `espgate events`, the JSON log and the hook. Other
// programs read it: events and fields may be added, never changed.
import type { IkeEvent } from '../../ipsec/ike/settings.js';
import type { SessionEvent } from './sessions.js';
import type { TunnelStatus } from './status.js';

/** A handshake changes a tunnel many times, and only the outcome is worth a look. */
const SETTLE_MS = 100;

type Condition = Pick<
  TunnelStatus,
  'state' | 'reason' | 'reason_code' | 'local' | 'remote' | 'remote_id'
>;

type Happening =
  | Exclude<IkeEvent, { session: unknown }>
  | SessionEvent
  | ({ readonly event: 'up' | 'down' | 'failure' } & Condition);

export type TunnelEvent = Happening & { readonly time: string; readonly tunnel: string };

const STOPPED = {
  state: 'down',
  reason: 'the tunnel was removed or changed, or the gateway stops',
  reason_code: 'stopped',
} as const;

export class TunnelEvents {
  listener?: (event: TunnelEvent) => void;
  readonly #told = new Map<string, Condition>();
  readonly #changed = new Map<string, { status(): TunnelStatus }>();
  #isReviewDue = false;

  tell(tunnel: string, happening: Happening): void {
    this.listener?.({ time: new Date().toISOString(), tunnel, ...happening });
  }

  /** Its status may have changed. */
  noteChange(name: string, tunnel: { status(): TunnelStatus }): void {
    this.#changed.set(name, tunnel);
    if (!this.#isReviewDue) setTimeout(() => this.#review(), SETTLE_MS);
    this.#isReviewDue = true;
  }

  noteStop(name: string): void {
    const last = this.#told.get(name);
    this.#told.delete(name);
    this.#changed.delete(name);
    if (last?.state === 'up') this.tell(name, { event: 'down', ...last, ...STOPPED });
  }

  #review(): void {
    this.#isReviewDue = false;
    for (const [name, tunnel] of this.#changed) {
      const { state, reason, reason_code, local, remote, remote_id } = tunnel.status();
      const now = { state, reason, reason_code, local, remote, remote_id };
      const last = this.#told.get(name);
      this.#told.set(name, now);
      const isUp = state === 'up';
      if (isUp !== (last?.state === 'up')) this.tell(name, { event: isUp ? 'up' : 'down', ...now });
      if (isFailure(now) && reason_code !== last?.reason_code)
        this.tell(name, { event: 'failure', ...now });
    }
    this.#changed.clear();
  }
}

function isFailure({ state, reason_code: code }: Condition): boolean {
  const isHarmless = code === null || code === 'disabled' || code === 'udp_failed';
  return !isHarmless && state !== 'connecting' && state !== 'waiting';
}
