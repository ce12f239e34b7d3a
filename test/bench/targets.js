// What espgate aims for. A target with `against` is a ratio of medians, to the best of those named.
const PEERS = ['strongswan', 'openvpn', 'wireguard-debian', 'wireguard'];

const twoThreads = { of: 'espgate-2', against: ['espgate-1'] };

const TARGETS = [
  { measurement: 'tcp', of: 'espgate-default', against: ['wireguard'], atLeast: 2 },
  { measurement: 'tcp', against: ['strongswan'], atLeast: 12 },
  { measurement: 'tcp', against: ['wireguard'], atLeast: 2.3 },
  { measurement: 'tcp', against: ['espgate-null'], atLeast: 0.85 },
  { measurement: 'tcp', against: ['espgate-1'], atLeast: 0.95 },
  { measurement: 'tcp8', against: ['espgate-1'], atLeast: 0.95 },
  { measurement: 'tcp', of: 'espgate-raw', against: ['strongswan'], atLeast: 3.5 },
  { measurement: 'tcp', of: 'espgate-cbc', against: ['strongswan-cbc'], atLeast: 5 },
  { measurement: 'send', against: ['wireguard'], atLeast: 2 },
  { measurement: 'send', ...twoThreads, atLeast: 1.4 },
  { measurement: 'receive', ...twoThreads, atLeast: 1.4 },
  { measurement: 'send8', ...twoThreads, atLeast: 1.6 },
  { measurement: 'receive8', ...twoThreads, atLeast: 1.6 },
  { measurement: 'udp64', against: PEERS, atLeast: 2 },
  { measurement: 'udp-mixed', against: PEERS, atLeast: 2 },
  { measurement: 'ping', against: PEERS, atMost: 1.1 },
  { measurement: 'memory', atMost: 110 },
  { measurement: 'memory', of: 'espgate-2', atMost: 130 },
];

function judge({ measurement, of = 'espgate', against, atLeast, atMost }, results) {
  const ours = results.find(({ contender }) => contender === of);
  const rivals = results.filter(({ contender }) => against?.includes(contender));
  const best = rivals.sort((a, b) => a.median - b.median).at(atLeast === undefined ? 0 : -1);
  if (!ours || (against && !best)) return [];
  const value = ours.median / (best?.median ?? 1);
  const title = `${measurement}: ${of}${best ? ` against ${best.contender}` : ''}`;
  const isMet = atLeast === undefined ? value <= atMost : value >= atLeast;
  return [{ title, value, atLeast, atMost, isMet }];
}

/** Leaves out the targets whose contenders or measurement did not run. */
export function judgeTargets(measurements) {
  return TARGETS.flatMap((target) =>
    judge(target, measurements.find(({ name }) => name === target.measurement)?.results ?? []),
  );
}
