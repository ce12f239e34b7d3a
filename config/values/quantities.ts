// Durations and amounts, with their units.
import { Refusal } from '../diagnostic.js';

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
