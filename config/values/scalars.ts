// Single values. YAML hands each over as text, and only its key decides what it means.
import { z } from 'zod';
import { DEFLATE_CPI } from '../../ipsec/datapath/ipcomp.js';
import { MAX_REPLAY_WINDOW } from '../../ipsec/datapath/replay-window.js';
import { MAX_THREADS } from '../../ipsec/sad/shared.js';
import { Refusal } from '../diagnostic.js';

export type Scalar<T> = z.ZodType<T, string>;

/** A schema from a parser. A refusal becomes an issue with the fix in its `params`. */
export function scalar<T>(parse: (text: string) => T | Refusal): Scalar<T> {
  return z.string().transform((text, context) => {
    const result = parse(text.trim());
    if (!(result instanceof Refusal)) return result;
    context.addIssue({ code: 'custom', message: result.problem, params: { fix: result.fix } });
    return z.NEVER;
  });
}

export function keyword<const Word extends string>(words: readonly Word[]): Scalar<Word> {
  return scalar(
    (text) =>
      words.find((word) => word === text.toLowerCase()) ??
      new Refusal('this is not one of its values', `use one of: ${words.join(', ')}`),
  ).meta({ enum: [...words] });
}

const YES = /^(true|yes|on)$/i;
const NO = /^(false|no|off)$/i;

export const flag = scalar((text) => {
  if (YES.test(text) || NO.test(text)) return YES.test(text);
  return new Refusal('this is neither true nor false', 'write true or false');
});

function wholeNumber(text: string, min: number, max: number, fix: string): number | Refusal {
  // Some programs write every JSON number with a point.
  const value = /^\d+(\.0)?$/.test(text) ? Number(text) : NaN;
  if (value >= min && value <= max) return value;
  return new Refusal(`this is not a whole number from ${min} to ${max}`, fix);
}

/** Every IPv4 host takes 576 bytes (RFC 791 §3.1). */
export const pathMtu = scalar((text) =>
  wholeNumber(text, 576, 65535, 'give the largest outer packet in bytes, such as 1460'),
);

export const port = scalar((text) => wholeNumber(text, 1, 65535, 'give a port such as 4500'));

/** RFC 4303 §3.4.3 asks for at least 32. */
export const replayWindow = scalar((text) =>
  NO.test(text) || text === '0'
    ? 0
    : wholeNumber(text, 32, MAX_REPLAY_WINDOW, 'give a number of packets, such as 1024, or off'),
);

/** The engine pads no further than the tunnel's MTU. */
export const tfcPadding = scalar((text) => {
  if (NO.test(text)) return 0;
  if (text.toLowerCase() === 'mtu') return 65535;
  return wholeNumber(text, 0, 65535, 'give the size in bytes to pad packets to, or mtu, or off');
});

export const threads = scalar((text) =>
  text.toLowerCase() === 'auto'
    ? ('auto' as const)
    : wholeNumber(text, 1, MAX_THREADS, 'give a number of threads, or auto'),
);

export const workers = scalar((text) => wholeNumber(text, 1, 64, 'give a number of threads'));

/** RFC 3173 §3.3: 2 means DEFLATE, and the other numbers below 256 are not ours to use. */
export const cpi = scalar((text) => {
  const value = /^(0x[\da-f]+|[1-9]\d*)$/i.test(text) ? Number(text) : NaN;
  if (value === DEFLATE_CPI || (value >= 0x100 && value <= 0xffff)) return value;
  return new Refusal('this is not a CPI', 'choose one from 0x100 (256) to 0xffff, or leave it out');
});

/** SPIs below 256 are reserved (RFC 4303 §2.1). */
export const spi = scalar((text) => {
  // Decimal with a leading zero is most likely hex that lost its 0x.
  if (!/^(0x[\da-f]+|[1-9]\d*|0)$/i.test(text)) {
    return new Refusal('this is not an SPI', 'write hex with 0x, such as 0x1001, or plain decimal');
  }
  const value = Number(text);
  if (value >= 0x100 && value <= 0xffffffff) return value;
  return new Refusal('this SPI is out of range', 'choose one from 0x100 (256) to 0xffffffff');
});

/** Kubernetes and CNI plugins put these on ordinary packets. */
const CONTAINER_MARKS = [0x2000, 0x4000, 0x8000];

/** A packet with this mark passes the guard, so it must be one that no other packet has. */
export const mark = scalar((text) => {
  const value = /^(0x[\da-f]+|[1-9]\d*)$/i.test(text) ? Number(text) : NaN;
  const fix = 'choose one from 0x1 to 0xffffffff that no other program uses, such as 0x45530000';
  if (!(value >= 1 && value <= 0xffffffff)) return new Refusal('this is not a firewall mark', fix);
  if (!CONTAINER_MARKS.includes(value)) return value;
  return new Refusal('container networks use this mark, and their packets would go in clear', fix);
});

/** Names reach `ip`, `nft`, logs and terminals, where none of these characters is special. */
function checkName(name: string, maxLength: number): string | Refusal {
  if (name.length <= maxLength && /^[a-z\d][\w.-]*$/i.test(name)) return name;
  const fix = `use up to ${maxLength} ASCII letters, digits, "_", "." and "-", and start with a letter or digit`;
  return new Refusal('this name is too long or has a character that is not allowed', fix);
}

const MAX_NAME_LENGTH = 64;

/** Of a tunnel or a child. */
export function parseName(text: string): string | Refusal {
  return checkName(text, MAX_NAME_LENGTH);
}

export function parsePpkId(text: string): string | Refusal {
  return /^[!-~][ -~]{0,254}$/.test(text)
    ? text
    : new Refusal('the id of a PPK is 1 to 255 characters of ASCII', 'use one such as branch-2026');
}

/** Linux keeps 15 characters of a name. */
export const interfaceName = scalar((text) =>
  ['lo', 'all', 'default'].includes(text)
    ? new Refusal('Linux reserves this name', 'choose another, such as esp0')
    : checkName(text, 15),
);

function parsePath(text: string): string | Refusal {
  return /\p{Cc}/u.test(text)
    ? new Refusal('this path holds a control character', 'remove it')
    : text;
}

export const path = scalar(parsePath);

export const pathOrPem = scalar((text) => (isPem(text) ? text : parsePath(text)));

/** Explanatory text may come first (RFC 7468 §5.2), as in CA bundles and what `openssl pkcs12` writes. */
export function isPem(text: string): boolean {
  return text.includes('-----BEGIN ');
}

export const lowerCase = scalar((text) => text.toLowerCase());

// Durations and amounts, with their units.

const UNIT_MS = { s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 } as const;
const MAX_DURATION_MS = 365 * UNIT_MS.d;
const DURATION = /^(\d{1,9}(\.\d{1,3})? ?(d|h|m|min|s) ?){1,4}$/;

const AMOUNT = /^(\d{1,16}(?:\.\d{1,3})?) ?(?:([kmgt])(i?))?(b?)$/;
/** Any less, and a tunnel would do little but rekey. */
const MIN_AMOUNT = { bytes: 1000, packets: 10 } as const;

/** In milliseconds. A bare number is seconds, as in strongSwan. */
export function parseDuration(typed: string): number | Refusal {
  const text = /^\d+$/.test(typed) ? `${typed}s` : typed.toLowerCase();
  const parts = DURATION.test(text) ? [...text.matchAll(/([\d.]+) ?([dhms])/g)] : [];
  const ms = parts.reduce(
    (sum, [, count, unit]) => sum + Number(count) * UNIT_MS[unit as keyof typeof UNIT_MS],
    0,
  );
  if (ms >= UNIT_MS.s && ms <= MAX_DURATION_MS) return Math.round(ms);
  return new Refusal(
    'this is not a duration from 1s to 365d',
    'write it like 30s, 50m, 4h or 1h30m',
  );
}

export function parseAmount(text: string, unit: keyof typeof MIN_AMOUNT): number | Refusal {
  const [, count, prefix, binary, bytes] = AMOUNT.exec(text.toLowerCase()) ?? [];
  const power = prefix ? 'kmgt'.indexOf(prefix) + 1 : 0;
  const amount = Math.round(Number(count) * (binary ? 1024 : 1000) ** power);
  const fits = amount >= MIN_AMOUNT[unit] && Number.isSafeInteger(amount);
  if (fits && (unit === 'bytes' || !bytes)) return amount;
  const fix = `write it like ${unit === 'bytes' ? '500MB, 100GB or 4GiB' : '1000000 or 500M'}`;
  return new Refusal(`this is not a number of ${unit} from ${MIN_AMOUNT[unit]} to 2^53`, fix);
}
