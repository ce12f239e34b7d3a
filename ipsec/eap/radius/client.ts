// One session's dealings with the RADIUS server: what all its requests say, and how they are sent.
import type { Clock } from '../../ike/sa/clock.js';
import type { RandomBytes } from '../mschapv2.js';
import type { EapAdapters, RadiusSettings } from '../settings.js';
import { Attribute, openAnswer, RadiusCode } from './packet.js';
import type { Answer, Field } from './packet.js';

const SERVICE_FRAMED = 2;
const PORT_VIRTUAL = 5;
const SESSION_ID_BYTES = 8;

export interface RadiusSurroundings {
  readonly adapters: Pick<EapAdapters, 'askRadius'>;
  readonly clock: Clock;
  readonly randomBytes: RandomBytes;
  readonly warn: (message: string) => void;
}

export class RadiusClient {
  readonly commonFields: readonly Field[];

  constructor(
    readonly settings: RadiusSettings,
    readonly surroundings: RadiusSurroundings,
    ends: { readonly local: string; readonly remote: string },
  ) {
    const sessionId = Buffer.from(surroundings.randomBytes(SESSION_ID_BYTES)).toString('hex');
    this.commonFields = [
      [Attribute.NasIdentifier, settings.nasId],
      [Attribute.NasPortType, PORT_VIRTUAL],
      [Attribute.ServiceType, SERVICE_FRAMED],
      [Attribute.CalledStationId, ends.local],
      [Attribute.CallingStationId, ends.remote],
      [Attribute.AcctSessionId, sessionId],
    ];
  }

  /** `done` gets the answer, or a sentence on why there is none. Returns a way to cancel. */
  send(bytes: Buffer, port: number, done: (outcome: Answer | string) => void): () => void {
    const { host, secret, timeoutMs } = this.settings;
    const isAccounting = bytes[0] === RadiusCode.AccountingRequest;
    let outcome: Answer | string = '';
    const take = (datagram: Buffer): string | undefined => {
      outcome = openAnswer(datagram, bytes, secret);
      return typeof outcome === 'string' ? `sent an answer that ${outcome}` : undefined;
    };
    return this.surroundings.adapters.askRadius(
      { host, port, timeoutMs, bytes, isAccounting, take },
      (failure) => done(failure ? `the RADIUS server ${host}, port ${port}, ${failure}` : outcome),
    );
  }
}
