// ipsec.secrets(5): entries of the form `IDS : TYPE SECRET`.
import { existsSync } from 'node:fs';
import type { Findings } from './findings.js';
import type { Password } from './logins.js';
import type { Dialect, KeyFile } from './model.js';
import type { PpkSecret } from './ppks.js';
import { secretBytes, sharedKey } from './shared-keys.js';
import type { SharedKey } from './key-ring.js';
import type { Source, Sources } from './sources.js';

export interface Secrets {
  readonly sharedKeys: SharedKey[];
  readonly ppks: PpkSecret[];
  readonly passwords: Password[];
  /** As written: a relative one is in ipsec.d/private. */
  readonly privateKeys: KeyFile[];
  readonly pkcs12: KeyFile[];
}

/** An IPv6 address may end in `::`, and neither of those is the separator. */
const SEPARATOR = /(?<!:):\s*(PSK|PPKS|RSA|ECDSA|BLISS|PKCS8|P12|EAP|NTLM|XAUTH|PIN)\s+/i;
/** Quotes know no escapes here. */
const TOKENS = /"([^"]*)"|'([^']*)'|(\S+)/g;
const INCLUDE = /^include\s+(\S+)/;

export function readSecrets(
  file: string,
  dialect: Dialect,
  sources: Sources,
  findings: Findings,
): Secrets {
  const secrets: Secrets = { sharedKeys: [], ppks: [], passwords: [], privateKeys: [], pkcs12: [] };
  const parse = ({ file, text, encoding }: Source): void => {
    for (const { line, entry } of entriesIn(text, dialect)) {
      const place = { file, line };
      sources.spend(1, place);
      const pattern = INCLUDE.exec(entry)?.[1];
      const parts = pattern ? undefined : split(entry);
      if (pattern) sources.include(pattern, place, parse);
      else if (!parts) {
        const fix = 'write IDS : PSK "SECRET" on one line, with spaces around the colon';
        findings.lose(place, 'this entry is not understood', fix);
      } else if (['PSK', 'EAP', 'XAUTH', 'NTLM'].includes(parts.type)) {
        const word = dialect === 'libreswan' ? withoutTextPrefix(parts.first) : parts.first;
        const key = sharedKey({ ...place, text: word.text, encoding }, parts.ids, word.quoted);
        if (parts.type === 'PSK') secrets.sharedKeys.push(key);
        else secrets.passwords.push({ ...key, isHash: parts.type === 'NTLM' });
        if (parts.second) findings.warn(place, 'text after the secret is ignored', 'check it');
      } else if (parts.type === 'PPKS' && dialect === 'libreswan') {
        if (parts.first.quoted && parts.second) {
          const { text, quoted } = withoutTextPrefix(parts.second);
          const key = sharedKey({ ...place, text, encoding }, parts.ids, quoted);
          secrets.ppks.push({ ...key, id: parts.first.text });
        } else findings.lose(place, 'this PPK is not understood', 'write IDS : PPKS "ID" "SECRET"');
      } else if (['RSA', 'ECDSA', 'PKCS8', 'P12'].includes(parts.type)) {
        const { first, second } = parts;
        const passphrase = second && secretBytes({ text: second.text, encoding }, second.quoted);
        const list = parts.type === 'P12' ? secrets.pkcs12 : secrets.privateKeys;
        list.push({ file: first.text, passphrase });
      } else {
        const problem = `${parts.type} secrets are not carried over`;
        findings.lose(place, problem, 'use a pre-shared key, or a certificate and key in files');
      }
    }
  };
  if (existsSync(file)) sources.read(file, parse);
  return secrets;
}

/** In Libreswan an indented line continues the entry above it, unless each is an entry itself. */
function entriesIn(text: string, dialect: Dialect): { line: number; entry: string }[] {
  const entries: { line: number; parts: string[]; hasType: boolean }[] = [];
  for (const [index, typed] of text.split('\n').entries()) {
    const part = (dialect === 'libreswan' ? withoutComment(typed) : typed).trim();
    if (part === '' || part.startsWith('#')) continue;
    const hasType = SEPARATOR.test(`${part} `);
    const above = dialect === 'libreswan' && /^\s/.test(typed) ? entries.at(-1) : undefined;
    if (
      !above ||
      (above.hasType && hasType) ||
      INCLUDE.test(part) ||
      INCLUDE.test(above.parts[0])
    ) {
      entries.push({ line: index + 1, parts: [part], hasType });
    } else {
      above.parts.push(part);
      above.hasType ||= hasType || above.parts.at(-2)?.endsWith(':') === true;
    }
  }
  return entries.map(({ line, parts }) => ({ line, entry: parts.join(' ') }));
}

function withoutComment(line: string): string {
  const comment = [...line.matchAll(TOKENS)].find(([token]) => token.startsWith('#'));
  return line.slice(0, comment?.index);
}

/** Beside `0x` and `0s`, Libreswan has `0t` for text. */
function withoutTextPrefix(word: Word): Word {
  return !word.quoted && /^0t./i.test(word.text)
    ? { text: word.text.slice(2), quoted: true }
    : word;
}

interface Word {
  readonly text: string;
  readonly quoted: boolean;
}

interface Entry {
  readonly ids: string[];
  readonly type: string;
  readonly first: Word;
  readonly second?: Word;
}

function split(entry: string): Entry | undefined {
  const separator = SEPARATOR.exec(entry);
  if (!separator) return undefined;
  const [secret, next] = entry.slice(separator.index + separator[0].length).matchAll(TOKENS);
  if (!secret || /^["']/.test(secret[3] ?? '')) return undefined;
  return {
    ids: [...entry.slice(0, separator.index).matchAll(TOKENS)].map((id) => wordOf(id).text),
    type: separator[1].toUpperCase(),
    first: wordOf(secret),
    second: next && !next[0].startsWith('#') ? wordOf(next) : undefined,
  };
}

function wordOf(token: RegExpMatchArray): Word {
  return { text: token[1] ?? token[2] ?? token[3], quoted: token[3] === undefined };
}
