// What the command prints: packets and summary, as text or one JSON document, and its progress.
import type { Writable } from 'node:stream';
import { printable } from '../../printable.js';
import { entriesOf } from './judge.js';
import { counted, describeSa, VERDICT_REASONS } from './report.js';
import type { IkeMessage, ReplayedPacket, ReplayReport, SaSummary } from './report.js';

abstract class Printer {
  readonly #screen: Writable;
  protected text = '';

  constructor(screen: Writable) {
    this.#screen = screen;
  }

  abstract packet(packet: ReplayedPacket): void;
  abstract summary(report: ReplayReport): void;

  /** Waits for the reader, so that a long list does not pile up. */
  async flush(): Promise<void> {
    const { text } = this;
    this.text = '';
    if (text !== '') await new Promise((resolve) => this.#screen.write(text, resolve));
  }
}

export class TextPrinter extends Printer {
  packet({ frame, verdict, reason, duplicate, sas }: ReplayedPacket): void {
    const path = sas.map(
      (sa) => describeSa(sa) + (sa.sequence === null ? '' : ` seq ${sa.sequence}`),
    );
    const note = duplicate && verdict !== 'replay_duplicate' ? 'duplicate' : '';
    const words = [frame, verdict, path.join(', '), note, verdict === 'ok' ? '' : `(${reason})`];
    this.text += `${words.filter(Boolean).join('  ')}\n`;
  }

  summary({ frames, packets, verdicts, sas, unknown, ike }: ReplayReport): void {
    const counts = entriesOf(verdicts).map(([verdict, count]) => `${count} ${verdict}`);
    const lines = [
      ...(ike?.messages.flatMap(ikeLines) ?? []).map(printable),
      ...sas.flatMap(saLines),
      ...unknown.map(
        (sa) => `${describeSa(sa)}  unknown SPI: ${counted(sa.packets, 'packet')} (${sa.reason})`,
      ),
      `${counted(frames, 'frame')} in${frames > 0 ? ` (${counts.join(', ')})` : ''}, ${counted(packets, 'packet')} out`,
      ...(ike?.failures ?? []).map(({ frame, local, remote, code, reason }) =>
        printable(`IKE failed at frame ${frame}, as ${local} sees ${remote}: ${code}: ${reason}`),
      ),
    ];
    this.text += `${lines.join('\n')}\n`;
  }
}

function ikeLines(message: IkeMessage): string[] {
  const { frame, source, sourcePort, destination, destinationPort, payloads, note } = message;
  const ends = `${source}[${sourcePort}] > ${destination}[${destinationPort}]`;
  const kind = `${message.exchange} ${message.response ? 'response' : 'request'} ${message.messageId}`;
  const types = payloads.map(({ type }) => type);
  const isOpened =
    /^SKF?$/.test(types[0]) && note === '' && (types[0] === 'SK' || types.length > 1);
  const list = isOpened ? `${types[0]} {${types.slice(1).join(', ')}}` : types.join(', ');
  return [
    [frame, ends, kind, list, note && `(${note})`].filter(Boolean).join('  '),
    ...payloads.filter(({ detail }) => detail).map(({ type, detail }) => `    ${type}: ${detail}`),
  ];
}

function saLines(sa: SaSummary): string[] {
  const notes = [
    sa.unverified > 0 && `${sa.unverified} unverified: there is no integrity key`,
    sa.duplicates > 0 && `${counted(sa.duplicates, 'duplicate')}, kept`,
    sa.late > 0 && `${sa.late} far behind the newest, kept`,
    ...entriesOf(sa.dropped).map(
      ([verdict, count]) => `${count} ${verdict}: ${VERDICT_REASONS[verdict]}`,
    ),
  ];
  return [
    `${describeSa(sa)}  ${sa.algorithm}: ${counted(sa.packets, 'packet')} passed`,
    ...notes.filter(Boolean).map((note) => `  ${note}`),
  ];
}

/** The list comes first, one frame a line, so that it need not be held. */
export class JsonPrinter extends Printer {
  readonly #lists: boolean;
  #hasBegun = false;

  constructor(screen: Writable, lists = false) {
    super(screen);
    this.#lists = lists;
  }

  packet({ output, ...packet }: ReplayedPacket): void {
    const bytes = output.reduce((sum, { length }) => sum + length, 0);
    this.text += `${this.#hasBegun ? ',' : '{"list":['}\n${JSON.stringify({ ...packet, bytes })}`;
    this.#hasBegun = true;
  }

  summary(report: ReplayReport): void {
    const list = this.#hasBegun ? '\n],' : '{"list":[],';
    this.text += `${this.#lists ? list : '{'}${JSON.stringify(report, null, 2).slice(1)}\n`;
  }
}

const REDRAW_MS = 200;
const CLEAR_LINE = '\r\x1b[K';

/** One line on a terminal, redrawn as the capture is read. */
export class Progress {
  readonly #terminal: Writable;
  readonly #totalBytes: number;
  #bytes = 0;
  #drawnMs = -Infinity;

  /** `totalBytes` is 0 if it is not known. */
  constructor(terminal: Writable, totalBytes: number) {
    this.#terminal = terminal;
    this.#totalBytes = totalBytes;
  }

  advance(bytes: number): void {
    this.#bytes += bytes;
    const nowMs = performance.now();
    if (nowMs - this.#drawnMs < REDRAW_MS) return;
    this.#drawnMs = nowMs;
    const share =
      this.#totalBytes > 0 ? ` (${Math.floor((100 * this.#bytes) / this.#totalBytes)}%)` : '';
    this.#terminal.write(`${CLEAR_LINE}read ${(this.#bytes / 1e6).toFixed(1)} MB${share}`);
  }

  clear(): void {
    this.#terminal.write(CLEAR_LINE);
  }
}
