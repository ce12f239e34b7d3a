// The log of a running gateway. It would rather lose a line than hold up a packet.
import { once } from 'node:events';
import { Writable } from 'node:stream';
import winston from 'winston';
import type { LogConfig } from '../../config/model.js';
import { printable } from '../printable.js';
import { openLogOutput } from './log-relay.js';

type Level = LogConfig['level'];
export type Fields = Readonly<Record<string, string | number | undefined>>;
export type Log = Record<Level, (message: string, fields?: Fields) => void>;

const REPEAT_WINDOW_MS = 60_000;
const REPEATS_PER_WINDOW = 5;
const MAX_TRACKED_MESSAGES = 1024;
/** Room for the start of 10,000 tunnels, should the reader fall behind. */
const MAX_UNREAD_BYTES = 4 << 20;
const CLOSE_TIMEOUT_MS = 1000;

interface Repeat {
  readonly level: Level;
  readonly message: string;
  readonly fields: Fields;
  count: number;
}

export class Logger implements Log {
  readonly #output: Writable;
  readonly #winston: winston.Logger;
  #format: LogConfig['format'];
  #level: Level;
  /** What `espgate debug` has turned on: these tunnels, or all. */
  readonly #debugged = new Set<string>();
  #debugsAll = false;
  readonly #repeats = new Map<string, Repeat>();
  readonly #windowTimer = setInterval(() => this.#endWindow(), REPEAT_WINDOW_MS).unref();
  #lostLines = 0;

  constructor({ level, format }: LogConfig, output: Writable = openLogOutput()) {
    this.#output = output;
    this.#format = format;
    this.#level = level;
    // A reader that has gone away is no reason to stop carrying traffic.
    output.on('error', () => undefined);
    output.on('drain', () => this.#reportLostLines());
    output.on('lost', (lines: number) => this.#reportLostLines(lines));
    const stream = new Writable({
      write: (line: Buffer, _encoding, done) => {
        if (output.writableLength < MAX_UNREAD_BYTES) output.write(line);
        else this.#lostLines += 1;
        done();
      },
    });
    this.#winston = winston.createLogger({
      level: 'debug',
      format: winston.format.combine(
        winston.format.timestamp(),
        winston.format.printf((entry) => printable(FORMATS[this.#format](entry))),
      ),
      transports: [new winston.transports.Stream({ stream })],
    });
  }

  configure({ level, format }: LogConfig): void {
    this.#level = level;
    this.#format = format;
  }

  get isDebuggingAny(): boolean {
    return this.isDebugging() || this.#debugged.size > 0;
  }

  isDebugging(tunnel?: string): boolean {
    if (this.#level === 'debug' || this.#debugsAll) return true;
    return tunnel !== undefined && this.#debugged.has(tunnel);
  }

  /** For one tunnel, or for all. It outlasts reloads, and leaves the configured level as it is. */
  setDebugging(isOn: boolean, tunnel?: string): void {
    if (tunnel === undefined) {
      this.#debugsAll = isOn;
      this.#debugged.clear();
    } else if (isOn) this.#debugged.add(tunnel);
    else this.#debugged.delete(tunnel);
  }

  error(message: string, fields?: Fields): void {
    this.#write('error', message, fields);
  }

  warn(message: string, fields?: Fields): void {
    this.#write('warn', message, fields);
  }

  info(message: string, fields?: Fields): void {
    this.#write('info', message, fields);
  }

  debug(message: string, fields?: Fields): void {
    this.#write('debug', message, fields);
  }

  /** Without the limit on repeats, so that the log has the same events as the hook. */
  event(event: object): void {
    if (this.#winston.writable && this.#shows('info'))
      this.#winston.log({ ...event, level: 'info', message: 'event' });
  }

  /** Gives the reader a moment to take the last lines. */
  async close(): Promise<void> {
    clearInterval(this.#windowTimer);
    this.#endWindow();
    await once(this.#winston.end(), 'finish');
    await new Promise<void>((resolve) => {
      const timer = setTimeout(resolve, CLOSE_TIMEOUT_MS);
      const finish = (): void => resolve(clearTimeout(timer));
      if (this.#output === process.stderr) this.#output.write('', finish);
      else this.#output.end(finish);
    });
  }

  #write(level: Level, message: string, fields: Fields = {}): void {
    if (!this.#shows(level, fields.tunnel)) return;
    const key = JSON.stringify([level, message, fields]);
    const repeat = this.#repeats.get(key) ?? { level, message, fields, count: 0 };
    if (this.#repeats.size === MAX_TRACKED_MESSAGES && repeat.count === 0) this.#endWindow();
    this.#repeats.set(key, repeat);
    repeat.count += 1;
    if (repeat.count <= REPEATS_PER_WINDOW) this.#winston.log({ ...fields, level, message });
  }

  #shows(level: Level, tunnel?: string | number): boolean {
    const { levels } = this.#winston;
    return levels[level] <= levels[this.#level] || this.isDebugging(tunnel?.toString());
  }

  #endWindow(): void {
    for (const { level, message, fields, count } of this.#repeats.values()) {
      const suppressed = count - REPEATS_PER_WINDOW;
      if (suppressed > 0) this.#winston.log({ ...fields, level, message, suppressed });
    }
    this.#repeats.clear();
  }

  #reportLostLines(more = 0): void {
    const lost = this.#lostLines + more;
    this.#lostLines = 0;
    if (lost > 0 && this.#winston.writable) {
      this.warn('log lines were lost, because they could not be written in time', { lost });
    }
  }
}

type Entry = winston.Logform.TransformableInfo;

const FORMATS = {
  json: ({ timestamp, level, message, ...fields }: Entry): string =>
    JSON.stringify({ timestamp, level, message, ...fields }),

  text: ({ timestamp, level, message, tunnel, ...rest }: Entry): string => {
    const subject = typeof tunnel === 'string' ? `${tunnel}: ` : '';
    const details = Object.entries(rest as Fields)
      .filter(([, value]) => value !== undefined)
      .map(([key, value]) => ` ${key}=${/[\s"]/.test(`${value}`) ? JSON.stringify(value) : value}`);
    return `${String(timestamp)} ${level.padEnd(5)} ${subject}${String(message)}${details.join('')}`;
  },
} as const;
