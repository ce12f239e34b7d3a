/** Every reason for which a packet is dropped. The names are part of `status` and the metrics. */
export const DROP_REASONS = {
  malformed: 'the IP header is invalid',
  truncated: 'the packet is shorter than its headers and ICV need',
  unknown_spi: 'no SA has this SPI',
  bad_icv: 'the integrity check failed: a wrong key, or an altered packet',
  bad_padding: 'the ESP padding is invalid',
  bad_compression: 'the IPComp payload is corrupt, or inflates past 64 kB',
  replay_duplicate: 'this sequence number was already received',
  replay_too_old: 'the sequence number is behind the replay window',
  selector_mismatch: 'the inner packet is outside the selectors of its SA',
  policy_mismatch: 'the packet did not arrive with the protection that its policy asks for',
  ecn_congestion: 'congestion was marked on a packet that cannot carry the mark',
  dummy: 'a dummy packet, sent to hide the pattern of traffic',
  no_policy: 'no policy protects this packet',
  policy_discard: 'a policy discards this packet',
  no_sa: 'the tunnel has no SA for this packet',
  sa_expired: 'the SA expired or was removed',
  sequence_exhausted: 'the SA has used up its sequence numbers',
  loop: 'the packet came back to an SA that it had crossed, or is nested too deep',
  too_big: 'the packet is larger than the MTU of its SA',
  bad_fragment: 'the fragment overlaps another or is invalid',
  reassembly_abandoned: 'the other fragments did not come in time, or there was no room for them',
  crypto_failed: 'the crypto producer failed',
  crypto_busy: 'the crypto queue is full',
  no_buffer: 'all packet buffers are in use',
  bad_offload_header: 'the virtio header does not fit the packet',
  receive_queue_full: 'packets came faster than we could take them',
  send_queue_full: 'the socket buffer is full',
  send_failed: 'the kernel refused the packet, for instance for want of a route',
  tun_write_failed: 'the TUN device refused the packet',
  bad_checksum: 'with stack: userspace, the inner packet has a wrong checksum',
  no_listener: 'with stack: userspace, nothing takes this address, protocol or UDP port',
} as const;

export type DropReason = keyof typeof DROP_REASONS;

/** What a check or an edit decides. With `pass` the caller goes on, and still owns the packet. */
export type Verdict = 'pass' | DropReason;

/** What became of a packet that was handed on. After `taken` the caller must not touch it. */
export type Disposition = 'taken' | DropReason;

export type DropCounters = Record<DropReason, number>;

export function newDropCounters(): DropCounters {
  return Object.fromEntries(Object.keys(DROP_REASONS).map((reason) => [reason, 0])) as DropCounters;
}
