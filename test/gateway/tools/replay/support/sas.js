// Made-up SAs, as the engine's twin takes them and as key files spell them.
import { randomBytes } from 'node:crypto';
import { findCipher, findIntegrity } from '#ipsec/algorithms.js';
import { ip, IP_IN_IP, parse, range, u16, udp } from '../../../../ipsec/support/packets.js';
import { seal } from '../../../../ipsec/support/twin.js';

const LINUX_NAMES = {
  aes128: 'enc cbc(aes) KEY',
  aes128ctr: 'enc rfc3686(ctr(aes)) KEY',
  '3des': 'enc cbc(des3_ede) KEY',
  null: 'enc ecb(cipher_null) ""',
  aes128gcm16: 'aead rfc4106(gcm(aes)) KEY 128',
  aes256gcm8: 'aead rfc4106(gcm(aes)) KEY 64',
  aes128ccm12: 'aead rfc4309(ccm(aes)) KEY 96',
  aes128gmac: 'aead rfc4543(gcm(aes)) KEY 128',
  chacha20poly1305: 'aead rfc7539esp(chacha20,poly1305) KEY 128',
};

export const hexKey = (key) => `0x${key.toString('hex')}`;

/** `proposal` is like `aes128-sha256`, or `ah-sha256`. */
export function newSa(proposal, { spi = 0x1001, from = '192.0.2.1', to = '192.0.2.2' } = {}) {
  const [first, mac] = proposal.split('-');
  const integrity = findIntegrity(mac);
  const auth = integrity && { integrity, key: randomBytes(integrity.keyBytes) };
  if (first === 'ah') return { protocol: 'ah', spi, from, to, auth };
  const cipher = findCipher(first);
  const key = randomBytes(cipher.keyBytes + cipher.saltBytes);
  return { protocol: 'esp', spi, from, to, cipher, key, auth };
}

export function xfrmAdd({ protocol, spi, from, to, cipher, key, auth }, rest = 'mode tunnel') {
  const { keyword, icvBytes } = auth?.integrity ?? {};
  const words = [
    `ip xfrm state add src ${from} dst ${to} proto ${protocol} spi ${spi}`,
    cipher && LINUX_NAMES[cipher.keyword].replace('KEY', hexKey(key)),
    auth && `auth-trunc 'hmac(${keyword})' ${hexKey(auth.key)} ${icvBytes * 8}`,
    rest,
  ];
  return `${words.filter(Boolean).join(' ')}\n`;
}

export function plainPackets(count, size = 100) {
  return range(count).map((i) => udp({ from: '10.1.0.1', to: '10.2.0.1', size: size + i }));
}

/** Through a tunnel of one SA, or of a bundle given innermost first. */
export function tunnel(sas, packet, sequence) {
  const bundle = [sas].flat();
  const { from, to } = bundle.at(-1);
  const protocol = IP_IN_IP[packet[0] >> 4];
  return seal(bundle, ip({ from, to, protocol, payload: packet, df: false }), sequence);
}

export function inUdp({ from, to }, esp, ports) {
  const { payload } = parse(esp);
  const header = [...ports.map(u16), u16(payload.length + 8), u16(0)];
  return ip({ from, to, protocol: 17, payload: Buffer.concat([...header, payload]), df: false });
}
