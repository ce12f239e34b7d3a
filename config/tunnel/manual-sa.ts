// The SAs of one direction of a tunnel with manual keys.
import type { Cipher, Integrity } from '../../ipsec/algorithms.js';
import { DEFLATE_CPI } from '../../ipsec/datapath/ipcomp.js';
import type { AhParams, EspParams, SaParams } from '../../ipsec/keying.js';
import { AH_SA } from '../schema.js';
import type { SA } from '../schema.js';
import type { SecretReader } from '../values/secret.js';
import type { Section } from '../yaml/section.js';
import type { Algorithms } from './manual-algorithms.js';

export type SaSection = Section<typeof SA>;

export interface BundleAlgorithms {
  readonly ipcomp: boolean;
  readonly esp?: Algorithms;
  readonly ah?: Algorithms;
}

interface KeySize {
  readonly keyword: string;
  readonly keyBytes: number;
  readonly saltBytes?: number;
}

/** An SA, and where the file gives it. */
export interface PlacedSa {
  readonly params: SaParams;
  readonly section: SaSection;
}

/** Innermost first. An SA with a mistake in it is left out. */
export function readDirection(
  section: SaSection,
  { ipcomp, esp, ah }: BundleAlgorithms,
  secrets: SecretReader,
): PlacedSa[] {
  const sas: PlacedSa[] = [];
  const add = (section: SaSection, params?: SaParams): unknown =>
    params && sas.push({ section, params });
  if (ipcomp) add(section, { protocol: 'ipcomp', spi: section.get('cpi') ?? DEFLATE_CPI });
  else refuseUnused(section, ['cpi'], 'ipcomp: true');
  if (esp?.cipher) add(section, readEsp(section, esp.cipher, esp.integrity, secrets));
  if (ah?.integrity) {
    const keys = ahSection(section, esp !== undefined);
    if (keys) add(keys, readAh(keys, ah.integrity, secrets));
  } else {
    refuseUnused(section, ['ah'], 'ah: sha256');
  }
  return sas;
}

/** AH alone needs no section of its own. */
function ahSection(section: SaSection, hasEsp: boolean): SaSection | undefined {
  const nested = section.section('ah', AH_SA) as SaSection | undefined;
  if (hasEsp) section.require('ah');
  else refuseUnused(section, nested ? ['spi', 'key', 'auth_key'] : ['key'], 'esp: aes128-sha256');
  return hasEsp ? nested : (nested ?? section);
}

function refuseUnused(section: SaSection, keys: (keyof typeof SA.shape)[], setting: string): void {
  for (const key of keys.filter((key) => section.child(key))) {
    const fix = `remove it, or give the tunnel a line such as "${setting}"`;
    section.mistake(key, { problem: 'nothing uses this', fix });
  }
}

function readEsp(
  section: SaSection,
  cipher: Cipher,
  integrity: Integrity | undefined,
  secrets: SecretReader,
): EspParams | undefined {
  section.require('spi');
  const spi = section.get('spi');
  const key = sizedKey(section, 'key', cipher, secrets);
  const authKey = sizedKey(
    section,
    'auth_key',
    integrity ?? { keyword: cipher.keyword, keyBytes: 0 },
    secrets,
  );
  if (!spi || !key || !authKey) return undefined;
  return {
    protocol: 'esp',
    spi,
    cipher,
    key,
    ...(integrity && { auth: { integrity, key: authKey } }),
  };
}

function readAh(
  section: SaSection,
  integrity: Integrity,
  secrets: SecretReader,
): AhParams | undefined {
  section.require('spi');
  const spi = section.get('spi');
  const key = sizedKey(section, 'auth_key', integrity, secrets);
  return spi && key ? { protocol: 'ah', spi, auth: { integrity, key } } : undefined;
}

function sizedKey(
  section: SaSection,
  name: 'key' | 'auth_key',
  { keyword, keyBytes, saltBytes = 0 }: KeySize,
  secrets: SecretReader,
): Uint8Array | undefined {
  const node = section.child(name);
  const bytes = keyBytes + saltBytes;
  if (bytes === 0) {
    if (!node) return new Uint8Array();
    return section.mistake(name, { problem: `${keyword} takes no ${name}`, fix: 'remove it' });
  }
  const parts = saltBytes > 0 ? ` (${keyBytes} of key, ${saltBytes} of salt)` : '';
  const needs = `${keyword} needs ${bytes} bytes${parts}`;
  const fix = `generate one with: openssl rand -hex ${bytes}`;
  if (section.lacks(name))
    return section.mistake(name, { problem: `${name} is missing, and ${needs}`, fix });
  const key = node && secrets.readKey(node);
  if (!key || key.length === bytes) return key;
  return section.mistake(name, { problem: `${needs}, but this value has ${key.length}`, fix });
}
