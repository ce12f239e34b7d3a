// Reads key files, and tells their formats apart by what they hold.
import { ConfigError, Refusal, Report } from '../diagnostic.js';
import type { Diagnostic } from '../diagnostic.js';
import { MAX_FILE_BYTES } from '../limits.js';
import type { Environment } from '../values/secret.js';
import { readTextFile } from '../yaml/text-file.js';
import { readAhTable } from './ah-table.js';
import type { SaEntry } from './entry.js';
import { readTcpdump } from './tcpdump.js';
import { readWireshark } from './wireshark.js';
import { readXfrm } from './xfrm.js';

/** Entries with a wildcard SPI cannot be indexed, so each unknown packet meets them all. */
const MAX_WILDCARD_ENTRIES = 256;
const MAX_MISTAKES_SHOWN = 20;
const MAX_LINE_CHARACTERS = 65_536;

/** `ip -c` writes these into a file too, and is a common alias. */
const COLOUR_CODE = /\p{Cc}\[[\d;]{0,16}m/gu;
const CONFIGURATION = /^[ \t{]*["']?(tunnels|include)["']?[ \t]*:/m;
/** A line of each format, less its leading space. */
const FORMATS = [
  [/^"?(IPv[46]|Any)"?\s*[,;\t]/i, readWireshark],
  [/(^|\s)proto\s+(esp|ah|comp)\b|\b(xfrm|x)\s+s\w{0,4}\s+(a|add|update)\s/, readXfrm],
  [/^(\S+\s+){3}(tunnel|transport)\s+(hmac|aes)-/i, readAhTable],
  [
    /(^|(^|\s)-E\s*)["']?(\w+@\S+\s+[\w-]+:|[\w-]+:0x|[\w-]+-(cbc|hmac96):|ikev2\s|file\s)/i,
    readTcpdump,
  ],
] as const;

export interface SaFiles {
  readonly entries: readonly SaEntry[];
  readonly warnings: readonly Diagnostic[];
}

/** Throws a ConfigError that lists the mistakes. */
export async function readSaFiles(paths: readonly string[], env: Environment): Promise<SaFiles> {
  const report = new Report();
  const entries = (await Promise.all(paths.map((path) => readSaFile(path, env, report)))).flat();
  const excess = entries.filter((entry) => entry.spiPattern).at(MAX_WILDCARD_ENTRIES);
  if (excess) {
    const problem = `more than ${MAX_WILDCARD_ENTRIES} keys have a wildcard for their SPI`;
    report.mistake(excess.place, { problem, fix: 'write the SPIs out' });
  }
  if (entries.length === 0 && report.mistakes.length === 0) {
    const advice = { problem: 'this file has no usable ESP or AH key', fix: 'give one that has' };
    for (const file of paths) report.mistake({ file }, advice);
    throw new ConfigError([...report.warnings.slice(0, MAX_MISTAKES_SHOWN), ...report.mistakes]);
  }
  if (report.mistakes.length > 0)
    throw new ConfigError(report.mistakes.slice(0, MAX_MISTAKES_SHOWN));
  return { entries, warnings: report.warnings };
}

async function readSaFile(file: string, env: Environment, report: Report): Promise<SaEntry[]> {
  const read = readTextFile(file, MAX_FILE_BYTES, 'this key file');
  // What was given in place of a file's name may be the secret itself, as tcpdump takes it.
  const name = /:|0x[\da-f]{16}/i.test(file) ? '--sa' : file;
  if (read instanceof Refusal) return report.mistake({ file: name }, read) ?? [];
  if (CONFIGURATION.test(read.text)) {
    // Its libraries take longer to load than most captures take to replay.
    return (await import('./configuration.js')).readConfiguration(file, env, report);
  }

  const text = read.text.replace(COLOUR_CODE, '');
  const lines = text.split('\n').map((line) => line.trim());
  const long = lines.findIndex((line) => line.length > MAX_LINE_CHARACTERS);
  if (long >= 0) {
    const problem = `this line is longer than ${MAX_LINE_CHARACTERS} characters`;
    return report.mistake({ file, line: long + 1 }, { problem, fix: 'check the file' }) ?? [];
  }
  const content = lines.filter((line) => line !== '' && !line.startsWith('#'));
  const format = FORMATS.find(([shape]) => content.some((line) => shape.test(line)));
  if (format) return format[1](text, file, report);
  if (content.length === 0) return [];
  const fix =
    'give the output of "ip xfrm state", "ip xfrm state add" lines, Wireshark\'s esp_sa, ' +
    "tcpdump's -E secrets, or a configuration with manual keys";
  return report.mistake({ file }, { problem: 'this is no key format that we know', fix }) ?? [];
}
