// Reads the IKE messages of a capture, for `--ike`.
import type { IkeKeys } from '../../../../config/sa-files/ike-keys.js';
import { NO_BYTES } from '../../../../ipsec/ike/message/bytes.js';
import { Reassembly } from '../../../../ipsec/ike/message/encrypted.js';
import { IkeError } from '../../../../ipsec/ike/message/errors.js';
import { HEADER_BYTES, MAJOR_VERSION, parseHeader } from '../../../../ipsec/ike/message/header.js';
import type { Header } from '../../../../ipsec/ike/message/header.js';
import { Exchange, nameOf, PayloadType } from '../../../../ipsec/ike/message/numbers.js';
import { Payloads } from '../../../../ipsec/ike/message/payloads.js';
import {
  destinationAddress,
  sourceAddress,
  UDP_HEADER_BYTES,
} from '../../../../ipsec/ip/header.js';
import { NON_ESP_MARKER_BYTES } from '../../../../ipsec/ip/protocols.js';
import type { Packet } from '../../../../ipsec/packet.js';
import { counted } from '../report.js';
import type { IkeMessage, IkeReport } from '../report.js';
import { Diagnosis } from './diagnosis.js';
import { Keyring } from './keyring.js';
import { abbreviationOf, describePayloads } from './payloads.js';

/** The list is held in memory, so it ends at whichever comes first. */
const MAX_MESSAGES = 65_536;
const MAX_BYTES = 32 * 1024 * 1024;

const NOTES = {
  no_key: 'encrypted, and there is no key for it',
  bad_icv: 'the keys for its SPIs do not fit, or it was altered',
  malformed: 'its Encrypted payload is malformed',
};

type Reading = Partial<Pick<IkeMessage, 'payloads' | 'note'>>;

export class IkeListing {
  readonly #messages: IkeMessage[] = [];
  readonly #diagnosis = new Diagnosis();
  readonly #reassemblies = new Map<string, Reassembly>();
  readonly #keyring: Keyring;
  #bytes = 0;
  #leftOut = 0;
  #unreadable = 0;
  #badIcvs = 0;

  constructor(keys: readonly IkeKeys[]) {
    this.#keyring = new Keyring(keys);
  }

  /** Takes a UDP datagram of IKE's ports, and leaves it as it is. */
  add(packet: Packet, frame: number): void {
    const { bytes, view, payloadStart, end } = packet;
    this.#bytes += packet.length;
    if (this.#messages.length === MAX_MESSAGES || this.#bytes > MAX_BYTES) {
      this.#leftOut += 1;
      return;
    }
    const data = bytes.slice(payloadStart + UDP_HEADER_BYTES, end);
    const datagram = parseHeader(data) ? data : data.subarray(NON_ESP_MARKER_BYTES);
    const header = parseHeader(datagram);
    if (header === undefined) {
      this.#unreadable += 1;
      return;
    }
    const message: IkeMessage = {
      frame,
      source: sourceAddress(packet),
      sourcePort: view.getUint16(payloadStart),
      destination: destinationAddress(packet),
      destinationPort: view.getUint16(payloadStart + 2),
      initiatorSpi: header.spis.initiator,
      responderSpi: header.spis.responder,
      exchange: nameOf(Exchange, header.exchange),
      response: header.isResponse,
      messageId: header.messageId,
      payloads: [],
      note: '',
    };
    this.#messages.push({ ...message, ...this.#read(header, datagram, message) });
  }

  findings(): { ike: IkeReport; failures: string[]; warnings: string[] } {
    const messages = this.#messages;
    const failures = [
      this.#badIcvs > 0 && `${counted(this.#badIcvs, 'IKE message')} failed: ${NOTES.bad_icv}`,
    ];
    const warnings = [
      messages.length === 0 && 'the capture shows no IKE message',
      this.#unreadable > 0 &&
        `${counted(this.#unreadable, 'datagram')} on IKE's ports held no whole message; capture with -s 0`,
      this.#leftOut > 0 &&
        `the list lacks the last ${counted(this.#leftOut, 'IKE message')}; split the capture with editcap`,
      this.#keyring.hasGivenUp &&
        'not all IKE keys of the log were tried; cut it down to the time of the capture',
    ];
    return {
      ike: { messages, failures: this.#diagnosis.failures() },
      failures: failures.filter((text) => text !== false),
      warnings: warnings.filter((text) => text !== false),
    };
  }

  #read(
    header: Header,
    datagram: Uint8Array,
    message: IkeMessage,
  ): Reading & { exchange?: string } {
    if (header.majorVersion !== MAJOR_VERSION) {
      if (header.majorVersion === 1) this.#diagnosis.seeIkev1(header, message);
      return { exchange: `IKEv${header.majorVersion}`, note: 'only IKEv2 is read' };
    }
    const body = datagram.subarray(HEADER_BYTES);
    const isFragment = header.nextPayload === PayloadType.EncryptedFragment;
    const [number, total] = [4, 6].map((at) => (isFragment ? (body[at] << 8) | body[at + 1] : 1));
    if (number === 1) this.#diagnosis.see(header, message);
    if (!isFragment && header.nextPayload !== PayloadType.Encrypted) {
      return this.#describe(header, message, header.nextPayload, body);
    }

    const type = abbreviationOf({ type: header.nextPayload, body: NO_BYTES }, header.isResponse);
    const outer = { type, detail: isFragment ? `fragment ${number} of ${total}` : '' };
    const fragment = this.#keyring.open(header, datagram);
    if (typeof fragment === 'string') {
      if (fragment === 'bad_icv') this.#badIcvs += 1;
      if (!isFragment) this.#diagnosis.guess(header, message, body[0], datagram.length);
      return { payloads: [outer], note: NOTES[fragment] };
    }
    const { spis, isFromInitiator, isResponse, messageId } = header;
    const key = [spis.initiator, spis.responder, isFromInitiator, isResponse, messageId].join();
    const reassembly = this.#reassemblies.get(key) ?? new Reassembly();
    const content = reassembly.add(fragment);
    if (content === undefined) {
      this.#reassemblies.set(key, reassembly);
      return { payloads: [outer] };
    }
    this.#reassemblies.delete(key);
    const { payloads = [], note = '' } = this.#describe(
      header,
      message,
      content.firstType,
      content.bytes,
    );
    return { payloads: [outer, ...payloads], note };
  }

  #describe(header: Header, message: IkeMessage, firstType: number, bytes: Uint8Array): Reading {
    try {
      const payloads = new Payloads(firstType, bytes);
      const described = describePayloads(payloads, header.isResponse);
      this.#diagnosis.read(header, message, payloads);
      return { payloads: described };
    } catch (error) {
      if (!(error instanceof IkeError)) throw error;
      return { note: error.reason };
    }
  }
}
