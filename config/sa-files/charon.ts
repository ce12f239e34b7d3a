// The keys that strongSwan's charon logs at level 4 of `chd` (Child SAs) and of `ike` (IKE SAs):
//
//   16[CHD] encryption initiator key => 16 bytes @ 0x7f68bc00be60
//   16[CHD]    0: E6 C6 24 92 3F 3C EF 7C 2C 15 4D E9 6C 08 30 97  ..$.?<.|,.M.l.0.
//   16[CHD] adding inbound ESP SA
//   16[CHD]   SPI 0x8eccfb51, src 192.0.2.1 dst 203.0.113.7
//
// One thread derives an SA's keys and installs it, but the lines of several threads are mixed.
import type { Place, Report } from '../diagnostic.js';
import { entriesAt } from './entry.js';
import type { EntryFields, Keys } from './entry.js';
import { suitesThatFit } from './ike-keys.js';
import type { IkeKeys } from './ike-keys.js';
import { namedParams } from './named-algorithms.js';
import { parseEndpoint, parseNumber } from './values.js';

/** A key's name, and its length. Docker's JSON escapes the `>`. */
export const CHARON_KEY =
  /(Sk_[ae][ir]|(?:encryption|integrity) (?:initiator|responder)) (?:secret|key) =(?:>|\\u003e) (\d{1,3}) bytes/;
/** The thread, and the subsystem with perhaps a level. Anything may come before it. */
export const CHARON_THREAD = /(?<!\d)(\d{2,5})\[[A-Z]{3}\d?\] /;
const DUMP_ROW = /(?:^|\s)(\d{1,3}): ([\dA-F]{2}(?: [\dA-F]{2}){0,15})/;
const ROW_BYTES = 16;
const NO_KEY = new Uint8Array(0);

type Role = 'initiator' | 'responder';

/** What a thread has logged of the Child SA that it is making. */
interface Child {
  readonly keys: Map<string, Uint8Array>;
  cipher?: string;
  integrity?: string;
  esn?: boolean;
  /** In the exchange that makes it. */
  role?: Role;
}

interface Installation {
  readonly place: Place;
  readonly child: Child;
  readonly isInbound: boolean;
  readonly protocol: 'esp' | 'ah';
  readonly spi: string;
  readonly source: string;
  readonly destination: string;
}

interface Findings {
  readonly installations: Installation[];
  readonly ikeKeys: IkeKeys[];
  readonly ikeCiphers: Set<string>;
  readonly report: Report;
}

export function readCharonLog(text: string, file: string, report: Report): Keys {
  const findings: Findings = { installations: [], ikeKeys: [], ikeCiphers: new Set(), report };
  const threads = new Map<string, Thread>();
  for (const [index, line] of text.split('\n').entries()) {
    const [id, message] = splitLine(line);
    const thread = threads.get(id) ?? new Thread(findings);
    threads.set(id, thread);
    // rsyslog and JSON keep a message on one line, and escape its line ends.
    const parts = CHARON_KEY.test(message) ? message.split(/(?:#012|\\n)(?= +\d+: )/) : [message];
    for (const part of parts) thread.read(part, { file, line: index + 1 });
  }
  for (const thread of threads.values()) thread.abandonKey();
  const entries = findings.installations.flatMap((installation) =>
    entriesAt(installation.place, report, () => entriesOf(installation)),
  );
  // Keys of 24 bytes suit 3DES and AES-192 alike, and the ICV is right for both.
  const unlikely = findings.ikeCiphers.has('3DES_CBC') ? 'aes192' : '3des';
  const ikeKeys = findings.ikeKeys.map((keys) => ({
    ...keys,
    suites: keys.suites.toSorted(
      (a, b) => +(a.cipher.keyword === unlikely) - +(b.cipher.keyword === unlikely),
    ),
  }));
  if (entries.length + ikeKeys.length === 0) {
    const fix = 'set its levels to "chd = 4" and "ike = 4", and connect again';
    report.warn({ file }, { problem: 'this log of charon shows no keys', fix });
  }
  return { entries, ikeKeys };
}

/** Who wrote a line, and what. The journal of charon-systemd does not show threads. */
function splitLine(line: string): [thread: string, message: string] {
  const marker = CHARON_THREAD.exec(line);
  if (marker === null) return [/"thread":(\d+)/.exec(line)?.[1] ?? '', line];
  const process = /\[(\d+)\]: $/.exec(line.slice(0, marker.index))?.[1] ?? '';
  return [`${process} ${marker[1]}`, line.slice(marker.index + marker[0].length)];
}

class Thread {
  readonly #findings: Findings;
  readonly #ikeKeys = new Map<string, Uint8Array>();
  #child: Child = { keys: new Map() };
  #installed: Child | undefined;
  #dump: { name: string; length: number; bytes: number[]; place: Place } | undefined;
  #installing: Pick<Installation, 'isInbound' | 'protocol'> | undefined;

  constructor(findings: Findings) {
    this.#findings = findings;
  }

  read(message: string, place: Place): void {
    if (message.trim() === '' || this.#readRow(message)) return;
    let match;
    if ((match = CHARON_KEY.exec(message))) {
      this.#dump = { name: match[1], length: Number(match[2]), bytes: [], place };
    } else if ((match = /parsed (\w+) (request|response) /.exec(message))) {
      // In IKEv1, every message of Quick Mode after the first may be called either.
      const role = match[2] === 'request' ? 'responder' : 'initiator';
      this.#child = { keys: new Map(), role: match[1] === 'QUICK_MODE' ? undefined : role };
    } else if ((match = /selected proposal: (IKE|ESP|AH):(\w+)/.exec(message))) {
      if (match[1] === 'IKE') this.#findings.ikeCiphers.add(match[2]);
      else this.#child.esn = message.includes('/EXT_SEQ');
    } else if ((match = /using (\w+) for (encryption|integrity)/.exec(message))) {
      this.#child[match[2] === 'encryption' ? 'cipher' : 'integrity'] = match[1];
    } else if (message.includes('with 96-bit truncation') && this.#installed) {
      this.#installed.integrity = 'HMAC_SHA2_256_96';
    } else if ((match = /(?:adding|registering) (in|out)bound (ESP|AH) SA/.exec(message))) {
      this.#installing = {
        isInbound: match[1] === 'in',
        protocol: match[2] === 'AH' ? 'ah' : 'esp',
      };
    } else if ((match = /SPI (0x[\da-f]{8}), src (\S+) dst ([^\s"\\]+)/.exec(message))) {
      this.#install(place, match);
    }
  }

  abandonKey(): void {
    if (this.#dump === undefined) return;
    const fix = 'have charon log to a file, as syslog drops lines when they come fast';
    this.#findings.report.warn(this.#dump.place, { problem: 'a part of this key is missing', fix });
    this.#dump = undefined;
  }

  /** Says whether the message was the next row of a key. */
  #readRow(message: string): boolean {
    const dump = this.#dump;
    if (dump === undefined) return false;
    const [, offset, row = ''] = DUMP_ROW.exec(message) ?? [];
    const wanted = Math.min(ROW_BYTES, dump.length - dump.bytes.length);
    const bytes = Buffer.from(row.replaceAll(' ', ''), 'hex').subarray(0, wanted);
    if (Number(offset) !== dump.bytes.length || bytes.length < wanted) {
      // Without threads to go by, the line may be another program's.
      if (offset === undefined && !CHARON_KEY.test(message)) return false;
      this.abandonKey();
      return false;
    }
    dump.bytes.push(...bytes);
    if (dump.bytes.length < dump.length) return true;
    this.#dump = undefined;
    const keys = dump.name.startsWith('Sk_') ? this.#ikeKeys : this.#child.keys;
    keys.set(dump.name, Uint8Array.from(dump.bytes));
    if (dump.name === 'Sk_er') this.#finishIkeKeys(dump.place);
    return true;
  }

  #finishIkeKeys(place: Place): void {
    const [initiator, responder] = ['i', 'r'].map((end) => ({
      encryption: this.#ikeKeys.get(`Sk_e${end}`) ?? NO_KEY,
      integrity: this.#ikeKeys.get(`Sk_a${end}`) ?? NO_KEY,
    }));
    this.#ikeKeys.clear();
    if (initiator.encryption.length !== responder.encryption.length) return;
    this.#findings.ikeKeys.push({ place, suites: suitesThatFit(initiator), initiator, responder });
  }

  /** After a rekey the outbound SA is registered with its keys, and added later without them. */
  #install(place: Place, [, spi, source, destination]: string[]): void {
    const [installing, child] = [this.#installing, this.#child];
    this.#installing = undefined;
    if (installing === undefined || child.keys.size === 0) return;
    this.#findings.installations.push({ place, child, ...installing, spi, source, destination });
    this.#installed = child;
    if (!installing.isInbound) this.#child = { keys: new Map() };
  }
}

/** If the log does not show who began the exchange, both ends' keys are offered for trial. */
function entriesOf({ child, isInbound, protocol, spi, ...ends }: Installation): EntryFields[] {
  const senders = (['initiator', 'responder'] as const).filter(
    (sender) => child.role === undefined || (sender === child.role) !== isInbound,
  );
  return senders.flatMap((sender) => {
    const [cipher, mac] = (
      [
        [child.cipher, `encryption ${sender}`],
        [child.integrity, `integrity ${sender}`],
      ] as const
    ).map(([name, label]) => (name ? { name, key: child.keys.get(label) ?? NO_KEY } : undefined));
    const lacksKey = [cipher, mac].some((each) => each?.key === NO_KEY && each.name !== 'NULL');
    if (lacksKey || !(cipher ?? mac)) return [];
    return namedParams(protocol, parseNumber(spi, 'the SPI'), cipher, mac).map((params) => ({
      params,
      source: parseEndpoint(ends.source, 'the source'),
      destination: parseEndpoint(ends.destination, 'the destination'),
      esn: child.esn,
    }));
  });
}
