// Reads key files, and tells their formats apart by what they hold.
import { ConfigError, Refusal, Report } from '../diagnostic.js';
import type { Advice, Diagnostic } from '../diagnostic.js';
import { MAX_FILE_BYTES } from '../limits.js';
import type { Environment } from '../values/secret.js';
import { decodeText, readRawFile } from '../yaml/text-file.js';
import { readAhTable } from './ah-table.js';
import { CHARON_KEY, CHARON_THREAD, readCharonLog } from './charon.js';
import type { Keys, SaEntry } from './entry.js';
import { FORTIGATE_SA, readFortigate } from './fortigate.js';
import { IKE_TABLE_ROW, readIkeTable } from './ike-keys.js';
import { readSetkey, SETKEY_HEADING } from './setkey.js';
import { readTcpdump } from './tcpdump.js';
import { readWireshark } from './wireshark.js';
import { readXfrm } from './xfrm.js';

/** Entries with a wildcard SPI cannot be indexed, so each unknown packet meets them all. */
const MAX_WILDCARD_ENTRIES = 256;
const MAX_MISTAKES_SHOWN = 20;
const MAX_LINE_CHARACTERS = 65_536;

/** `ip -c` writes colours into a file too, and a pager rubs out its prompt. */
const TERMINAL_CODE = /\p{Cc}\[[\d;]{0,16}[mKD]|[\b]/gu;
/** A terminal's log has a pager's prompts, and may have the time before each line. */
const LINE_PREFIX =
  /^(\[[\w /.-]{0,24}\d\d:\d\d:\d\d[\w .:+-]{0,16}\])?( {0,8}-- ?More ?--(\(\d+%\))?)?/gm;
/** What is given by mistake, by its first bytes. */
const NOT_TEXT: readonly (readonly [RegExp, Advice])[] = [
  [
    /^(1f8b|fd377a58|28b52ffd|504b0304)/,
    { problem: 'this key file is compressed', fix: 'unpack it' },
  ],
  [
    /^(a1b2(c3d4|3c4d)|(d4c3|4d3c)b2a1|0a0d0d0a.{8}(1a2b3c4d|4d3c2b1a))/,
    { problem: 'this is a capture', fix: 'give the file with the keys to --sa' },
  ],
];
const CONFIGURATION = /^[ \t{]*["']?(tunnels|include)["']?[ \t]*:/m;
const NO_KEYS: Keys = { entries: [], ikeKeys: [] };

type Reader<Result> = (text: string, file: string, report: Report) => Result;

function sasOf(read: Reader<SaEntry[]>): Reader<Keys> {
  return (...input) => ({ ...NO_KEYS, entries: read(...input) });
}

/** A line of each format, less its leading space. */
const FORMATS: readonly (readonly [RegExp, Reader<Keys>])[] = [
  [CHARON_KEY, readCharonLog],
  [IKE_TABLE_ROW, (...input) => ({ ...NO_KEYS, ikeKeys: readIkeTable(...input) })],
  [/^"?(IPv[46]|Any)"?\s*[,;\t]/i, sasOf(readWireshark)],
  [/(^|\s)proto\s+(esp|ah|comp)\b|\b(xfrm|x)\s+s\w{0,4}\s+(a|add|update)\s/, sasOf(readXfrm)],
  [SETKEY_HEADING, sasOf(readSetkey)],
  [FORTIGATE_SA, sasOf(readFortigate)],
  [CHARON_THREAD, readCharonLog],
  [/^(\S+\s+){3}(tunnel|transport)\s+(hmac|aes)-/i, sasOf(readAhTable)],
  [
    /(^|(^|\s)-E\s*)["']?(\w+@\S+\s+[\w-]+:|[\w-]+:0x|[\w-]+-(cbc|hmac96):|ikev2\s|file\s)/i,
    sasOf(readTcpdump),
  ],
];

export interface SaFiles extends Keys {
  readonly warnings: readonly Diagnostic[];
}

/** Throws a ConfigError that lists the mistakes. With `readsIke`, there need be no ESP or AH key. */
export async function readSaFiles(
  paths: readonly string[],
  env: Environment,
  readsIke = false,
): Promise<SaFiles> {
  const report = new Report();
  const files = await Promise.all(paths.map((path) => readSaFile(path, env, report)));
  const entries = files.flatMap((keys) => keys.entries);
  const ikeKeys = files.flatMap((keys) => keys.ikeKeys);
  const excess = entries.filter((entry) => entry.spiPattern).at(MAX_WILDCARD_ENTRIES);
  if (excess) {
    const problem = `more than ${MAX_WILDCARD_ENTRIES} keys have a wildcard for their SPI`;
    report.mistake(excess.place, { problem, fix: 'write the SPIs out' });
  }
  if (entries.length === 0 && !readsIke && report.mistakes.length === 0) {
    const fix = ikeKeys.length > 0 ? 'add --ike to use its IKE keys' : 'give one that has';
    const advice = { problem: 'this file has no usable ESP or AH key', fix };
    for (const file of paths) report.mistake({ file }, advice);
    throw new ConfigError([...report.warnings.slice(0, MAX_MISTAKES_SHOWN), ...report.mistakes]);
  }
  if (report.mistakes.length > 0)
    throw new ConfigError(report.mistakes.slice(0, MAX_MISTAKES_SHOWN));
  return { entries, ikeKeys, warnings: report.warnings };
}

async function readSaFile(file: string, env: Environment, report: Report): Promise<Keys> {
  const read = readRawFile(file, MAX_FILE_BYTES, 'this key file');
  // What was given in place of a file's name may be the secret itself, as tcpdump takes it.
  const name = /:|0x[\da-f]{16}/i.test(file) ? '--sa' : file;
  if (read instanceof Refusal) return report.mistake({ file: name }, read) ?? NO_KEYS;
  const mistaken = NOT_TEXT.find(([start]) => start.test(read.bytes.toString('hex', 0, 12)));
  if (mistaken) return report.mistake({ file }, mistaken[1]) ?? NO_KEYS;
  const saved = decodeText(read.bytes);
  if (CONFIGURATION.test(saved)) {
    // Its libraries take longer to load than most captures take to replay.
    const { readConfiguration } = await import('./configuration.js');
    return { ...NO_KEYS, entries: readConfiguration(file, env, report) };
  }

  const text = saved.replace(TERMINAL_CODE, '').replace(LINE_PREFIX, '');
  const lines = text.split('\n').map((line) => line.trim());
  const long = lines.findIndex((line) => line.length > MAX_LINE_CHARACTERS);
  if (long >= 0) {
    const problem = `this line is longer than ${MAX_LINE_CHARACTERS} characters`;
    return report.mistake({ file, line: long + 1 }, { problem, fix: 'check the file' }) ?? NO_KEYS;
  }
  const content = lines.filter((line) => line !== '' && !line.startsWith('#'));
  const format = FORMATS.find(([shape]) => content.some((line) => shape.test(line)));
  if (format) return format[1](text, file, report);
  if (content.length === 0) return NO_KEYS;
  const fix =
    'give the output of "ip xfrm state", "setkey -D" or "diagnose vpn tunnel list", ' +
    '"ip xfrm state add" lines, a log of charon, Wireshark\'s esp_sa or ikev2_decryption_table, ' +
    "tcpdump's -E secrets, or a configuration with manual keys";
  return (
    report.mistake({ file }, { problem: 'this is no key format that we know', fix }) ?? NO_KEYS
  );
}
