// ipsec.secrets(5): one entry a line, `IDS : TYPE SECRET`.
import { existsSync } from 'node:fs';
import type { Findings } from './findings.js';
import type { Password } from './logins.js';
import type { KeyFile } from './model.js';
import { secretBytes, sharedKey } from './shared-keys.js';
import type { SharedKey } from './shared-keys.js';
import type { Source, Sources } from './sources.js';

export interface Secrets {
  readonly sharedKeys: SharedKey[];
  readonly passwords: Password[];
  /** As written: a relative one is in ipsec.d/private. */
  readonly privateKeys: KeyFile[];
  readonly pkcs12: KeyFile[];
}

/** An IPv6 address may end in `::`, and neither of those is the separator. */
const SEPARATOR = /(?<!:):\s*(PSK|RSA|ECDSA|BLISS|PKCS8|P12|EAP|NTLM|XAUTH|PIN)\s+/i;
/** Quotes know no escapes here. */
const TOKENS = /"([^"]*)"|'([^']*)'|(\S+)/g;

export function readSecrets(file: string, sources: Sources, findings: Findings): Secrets {
  const secrets: Secrets = { sharedKeys: [], passwords: [], privateKeys: [], pkcs12: [] };
  const parse = ({ file, text, encoding }: Source): void => {
    for (const [index, typed] of text.split('\n').entries()) {
      const entry = typed.trim();
      const place = { file, line: index + 1 };
      if (entry === '' || entry.startsWith('#')) continue;
      sources.spend(1, place);
      const pattern = /^include\s+(\S+)/.exec(entry)?.[1];
      const parts = pattern ? undefined : split(entry);
      if (pattern) sources.include(pattern, place, parse);
      else if (!parts) {
        const fix = 'write IDS : PSK "SECRET" on one line, with spaces around the colon';
        findings.lose(place, 'this entry is not understood', fix);
      } else if (['PSK', 'EAP', 'XAUTH', 'NTLM'].includes(parts.type)) {
        const secret = { ...place, text: parts.first.text, encoding };
        const key = sharedKey(secret, parts.ids, parts.first.quoted);
        if (parts.type === 'PSK') secrets.sharedKeys.push(key);
        else secrets.passwords.push({ ...key, isHash: parts.type === 'NTLM' });
        if (parts.second) findings.warn(place, 'text after the secret is ignored', 'check it');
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
