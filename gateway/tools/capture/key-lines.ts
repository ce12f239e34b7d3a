// A child's keys as rows of Wireshark's `esp_sa`, or, where that has no name for the algorithm, as
// `ip xfrm state add` lines.
import { familyOf } from '../../../ipsec/ip/address.js';
import { Protocol } from '../../../ipsec/ip/protocols.js';
import type { Child } from '../../../ipsec/sad/child.js';
import type { Sa } from '../../../ipsec/sad/sa.js';
import type { CipherName, MacName, SessionParams } from '../../../ocf/algorithms.js';
import { formatSpi } from '../../daemon/status.js';
import type { KeyLine } from '../pcap/capture-blocks.js';

const CIPHERS: Readonly<Record<CipherName, string>> = {
  null: 'NULL',
  'aes-cbc': 'AES-CBC [RFC3602]',
  'aes-ctr': 'AES-CTR [RFC3686]',
  '3des-cbc': 'TripleDES-CBC [RFC2451]',
};

/** By algorithm and ICV bytes. Wireshark can only skip the ICV of XCBC. */
const MACS: Readonly<Record<string, string>> = {
  'hmac-md5 12': 'HMAC-MD5-96 [RFC2403]',
  'hmac-sha1 12': 'HMAC-SHA-1-96 [RFC2404]',
  'hmac-sha256 12': 'HMAC-SHA-256-96 [draft-ietf-ipsec-ciph-sha-256-00]',
  'hmac-sha256 16': 'HMAC-SHA-256-128 [RFC4868]',
  'hmac-sha384 24': 'HMAC-SHA-384-192 [RFC4868]',
  'hmac-sha512 32': 'HMAC-SHA-512-256 [RFC4868]',
  'aes-xcbc 12': 'ANY 96 bit authentication [no checking]',
};

/** Linux refuses ESN without a window. */
const ESN_WINDOW = 1024;

/** The peer's address is left open, since a peer may move. */
interface Ends {
  readonly source: string;
  readonly destination: string;
}

export function keyLinesOf(child: Child): KeyLine[] {
  const { local } = child.path;
  return [
    ...child.inbound.flatMap((sa) => linesOf(sa, child, { source: '*', destination: local })),
    ...child.outbound.flatMap((sa) => linesOf(sa, child, { source: local, destination: '*' })),
  ];
}

function linesOf(sa: Sa, child: Child, ends: Ends): KeyLine[] {
  if (sa.protocol === Protocol.Ipcomp) return [];
  const params = sa.session.revealParams();
  const family = familyOf(child.path.local);
  const algorithms = wiresharkAlgorithms(sa, params);
  if (algorithms === undefined) {
    const isTunnel = child.isTunnel && sa.inner?.protocol !== Protocol.Esp;
    return [{ format: 'xfrm', text: xfrmLine(sa, params, ends, family, isTunnel) }];
  }
  const sequence = sa.esn ? ['64-bit', formatSpi(highWordOf(sa))] : [];
  const address = [`IPv${family}`, ends.source, ends.destination, formatSpi(sa.spi >>> 0)];
  const cells = [...address, ...algorithms, ...sequence];
  return [{ format: 'wireshark', text: cells.map((cell) => `"${cell}"`).join(',') }];
}

function wiresharkAlgorithms(sa: Sa, params: SessionParams): string[] | undefined {
  if (params.mode === 'cipher-mac') {
    const mac = MACS[`${params.mac} ${params.tagBytes}`];
    return [CIPHERS[params.cipher], saltedKey(sa, params.key), mac, hex(params.macKey)];
  }
  if (params.mode !== 'aead' || params.aead === 'aes-ccm' || sa.protection === 'gmac') return;
  const cipher =
    params.aead === 'aes-gcm'
      ? `AES-GCM with ${params.tagBytes} octet ICV [RFC4106]`
      : 'ChaCha20 with Poly1305 [RFC7634]';
  return [cipher, saltedKey(sa, params.key), 'NULL', ''];
}

function xfrmLine(
  sa: Sa,
  params: SessionParams,
  ends: Ends,
  family: number,
  isTunnel: boolean,
): string {
  const address = (text: string): string => text.replace('*', family === 4 ? '0.0.0.0' : '::');
  return [
    `ip xfrm state add src ${address(ends.source)} dst ${address(ends.destination)}`,
    `proto ${sa.protocol === Protocol.Ah ? 'ah' : 'esp'} spi ${formatSpi(sa.spi >>> 0)}`,
    `mode ${isTunnel ? 'tunnel' : 'transport'}`,
    `${xfrmAlgorithm(sa, params)} ${sa.icvBytes * 8}`,
    ...(sa.esn ? [`flag esn replay-window ${ESN_WINDOW} replay-seq-hi ${highWordOf(sa)}`] : []),
  ].join(' ');
}

function xfrmAlgorithm(sa: Sa, params: SessionParams): string {
  if (params.mode === 'mac') return `auth-trunc '${xfrmMac(params.mac)}' ${hex(params.macKey)}`;
  if (params.mode !== 'aead') throw new RangeError('a live SA has integrity protection');
  const name = sa.protection === 'gmac' ? 'rfc4543(gcm(aes))' : 'rfc4309(ccm(aes))';
  return `aead '${name}' ${saltedKey(sa, params.key)}`;
}

function xfrmMac(mac: MacName): string {
  return mac === 'aes-xcbc' ? 'xcbc(aes)' : `hmac(${mac.replace('hmac-', '')})`;
}

/** An SA either sends or receives, so one of the two is 0. */
function highWordOf(sa: Sa): number {
  return sa.sequenceHigh || sa.window.highWordFor(2 ** 31 - 1);
}

function saltedKey({ salt, saltBytes }: Sa, key: Uint8Array): string {
  const word = Buffer.alloc(4);
  word.writeInt32BE(salt);
  return hex(Buffer.concat([key, word.subarray(4 - saltBytes)]));
}

function hex(bytes: Uint8Array): string {
  return bytes.length === 0 ? '' : `0x${Buffer.from(bytes).toString('hex')}`;
}
