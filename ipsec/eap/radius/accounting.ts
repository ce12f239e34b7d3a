// Tells the RADIUS server of a session's start, progress and end (RFC 2866, RFC 2869 §2.1).
import { Timer } from '../../ike/sa/clock.js';
import { addressToBytes, familyOf } from '../../ip/address.js';
import type { RadiusSettings } from '../settings.js';
import type { Accounting, Usage } from '../users.js';
import type { RadiusClient } from './client.js';
import { accountingRequest, Attribute, MAX_VALUE_BYTES } from './packet.js';
import type { Answer, Field } from './packet.js';

const Status = { Start: 1, Stop: 2, InterimUpdate: 3 } as const;
/** RFC 2869 §5.16. */
const SHORTEST_INTERIM_MS = 60_000;
const MAX_CLASSES = 8;

// prettier-ignore
const Cause = {
  UserRequest: 1, LostCarrier: 2, SessionTimeout: 5, AdminReset: 6, NasRequest: 10, PortPreempted: 13,
} as const;

/** By the code of the problem that ended the session. */
const CAUSES = new Map<string, number>([
  ['peer_closed', Cause.UserRequest],
  ['peer_dead', Cause.LostCarrier],
  ['expired', Cause.SessionTimeout],
  ['session_timeout', Cause.SessionTimeout],
  ['closed', Cause.AdminReset],
  ['restarted', Cause.AdminReset],
  ['disconnected', Cause.AdminReset],
  ['replaced', Cause.PortPreempted],
]);

export class RadiusAccounting implements Accounting {
  readonly #fields: Field[];
  readonly #port: number;
  readonly #interimMs: number;
  readonly #timer: Timer;
  #running?: { readonly sinceMs: number; readonly usage: () => Usage };

  /** `acceptance` is the server's Access-Accept, unless the user came with a plain certificate. */
  constructor(
    private readonly client: RadiusClient,
    settings: NonNullable<RadiusSettings['accounting']>,
    user: string,
    acceptance?: Answer,
  ) {
    const classes = acceptance?.all(Attribute.Class).slice(0, MAX_CLASSES) ?? [];
    this.#fields = [
      [Attribute.UserName, Buffer.from(user).subarray(0, MAX_VALUE_BYTES)],
      ...client.commonFields,
      ...classes.map((value): Field => [Attribute.Class, Uint8Array.from(value)]),
    ];
    const seconds = acceptance?.number(Attribute.AcctInterimInterval);
    this.#interimMs = seconds ? Math.max(seconds * 1000, SHORTEST_INTERIM_MS) : settings.interimMs;
    this.#port = settings.port;
    this.#timer = new Timer(client.surroundings.clock, () => this.#update());
  }

  start(addresses: readonly string[], usage: () => Usage): void {
    if (this.#running) return;
    this.#running = { sinceMs: this.client.surroundings.clock.nowMs, usage };
    for (const address of addresses) {
      const isIpv4 = familyOf(address) === 4;
      const type = isIpv4 ? Attribute.FramedIpAddress : Attribute.FramedIpv6Address;
      this.#fields.push([type, addressToBytes(address)]);
    }
    this.#send(Status.Start, []);
    this.#timer.setIn(this.#interimMs);
  }

  stop(code: string): void {
    if (!this.#running) return;
    const cause = CAUSES.get(code) ?? Cause.NasRequest;
    this.#send(Status.Stop, [...this.#progress(), [Attribute.AcctTerminateCause, cause]]);
    this.#running = undefined;
    this.#timer.clear();
  }

  #update(): void {
    this.#send(Status.InterimUpdate, this.#progress());
    this.#timer.setIn(this.#interimMs);
  }

  #progress(): Field[] {
    if (!this.#running) return [];
    const { bytesIn, bytesOut, packetsIn, packetsOut } = this.#running.usage();
    const elapsedMs = this.client.surroundings.clock.nowMs - this.#running.sinceMs;
    return [
      [Attribute.AcctSessionTime, elapsedMs / 1000],
      [Attribute.AcctInputOctets, bytesIn],
      [Attribute.AcctInputGigawords, bytesIn / 2 ** 32],
      [Attribute.AcctOutputOctets, bytesOut],
      [Attribute.AcctOutputGigawords, bytesOut / 2 ** 32],
      [Attribute.AcctInputPackets, packetsIn],
      [Attribute.AcctOutputPackets, packetsOut],
    ];
  }

  #send(status: number, more: readonly Field[]): void {
    const { clock, randomBytes, warn } = this.client.surroundings;
    const fields: Field[] = [
      [Attribute.AcctStatusType, status],
      [Attribute.EventTimestamp, clock.epochMs / 1000],
      ...this.#fields,
      ...more,
    ];
    const request = accountingRequest(fields, this.client.settings.secret, randomBytes(1)[0]);
    this.client.send(request, this.#port, (outcome) => {
      if (typeof outcome === 'string') warn(`an accounting record is lost: ${outcome}`);
    });
  }
}
