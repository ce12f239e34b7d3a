// Packets built the slow and obvious way, to hold the addon's against.
export const Tcp = { Fin: 0x01, Syn: 0x02, Psh: 0x08, Ack: 0x10, Cwr: 0x80 };
export const CHECKSUM_OFFSET = { 6: 16, 17: 6 };

/** RFC 1071, not yet complemented. */
export function sum(bytes) {
  let total = 0;
  for (let at = 0; at < bytes.length; at += 2) total += bytes[at] * 256 + (bytes[at + 1] ?? 0);
  return total === 0 ? 0 : total % 0xffff || 0xffff;
}

export function words(...values) {
  return Buffer.from(values.flatMap((value) => [(value >> 8) & 255, value & 255]));
}

/** `from` and `to` are bytes, and their length chooses the family. */
export function ip(fields, payload) {
  const { from, to, protocol, id = 1, df = true, tos = 0, ttl = 64 } = fields;
  if (from.length === 16) {
    const start = words(0x6000 | (tos << 4), 0, payload.length, (protocol << 8) | ttl);
    return Buffer.concat([start, from, to, payload]);
  }
  const start = words(0x4500 | tos, 20 + payload.length, id, fields.fragment ?? (df ? 0x4000 : 0));
  const header = Buffer.concat([start, words((ttl << 8) | protocol, 0), from, to]);
  header.writeUInt16BE(0xffff - sum(header), 10);
  return Buffer.concat([header, payload]);
}

/** `checksum` is 'full', 'none', or 'partial': only the pseudo-header's, as offloads leave it. */
function withChecksum(fields, protocol, header, payload) {
  const { from, to, checksum = 'full' } = fields;
  const segment = Buffer.concat([header, payload]);
  const pseudoHeader = Buffer.concat([from, to, words(protocol, segment.length)]);
  const full = 0xffff - sum(Buffer.concat([pseudoHeader, segment])) || 0xffff;
  const value = { full, partial: sum(pseudoHeader), none: 0 }[checksum];
  segment.writeUInt16BE(value, CHECKSUM_OFFSET[protocol]);
  return ip({ ...fields, protocol }, segment);
}

export function tcp(fields, payload) {
  const { port = 9, sequence = 0, ack = 1, flags = Tcp.Ack, window = 512, options = [] } = fields;
  const offsetAndFlags = ((5 + options.length / 2) << 12) | flags;
  const numbers = [sequence >>> 16, sequence, ack >>> 16, ack];
  const header = words(port, port, ...numbers, offsetAndFlags, window, 0, 0, ...options);
  return withChecksum(fields, 6, header, payload);
}

export function udp(fields, payload) {
  const { port = 9, toPort = port } = fields;
  return withChecksum(fields, 17, words(port, toPort, 8 + payload.length, 0), payload);
}

export function chunks(bytes, size) {
  const length = Math.ceil(bytes.length / size);
  return Array.from({ length }, (_, index) => bytes.subarray(index * size, (index + 1) * size));
}

/** The segments that a network card would make of one long packet. */
export function segments(build, fields, payload, size) {
  const { id = 1, sequence = 0, flags = Tcp.Ack } = fields;
  return chunks(payload, size).map((chunk, index, all) => {
    const cleared = (index > 0 ? Tcp.Cwr : 0) | (index < all.length - 1 ? Tcp.Fin | Tcp.Psh : 0);
    const own = { id: id + index, sequence: sequence + index * size, flags: flags & ~cleared };
    return build({ ...fields, ...own }, chunk);
  });
}
