// What espgate aims for. A target with `against` is a ratio of medians, to the best of those named.
const PEERS = ['strongswan', 'openvpn', 'wireguard-debian', 'wireguard'];

const TARGETS = [
  { measurement: 'tcp', against: ['strongswan'], atLeast: 10 },
  { measurement: 'tcp', against: ['wireguard'], atLeast: 2 },
  { measurement: 'tcp', against: ['espgate-null'], atLeast: 0.85 },
  { measurement: 'tcp', of: 'espgate-raw', against: ['strongswan'], atLeast: 4 },
  { measurement: 'tcp', of: 'espgate-cbc', against: ['strongswan-cbc'], atLeast: 5 },
  { measurement: 'udp64', against: PEERS, atLeast: 2 },
  { measurement: 'ping', against: PEERS, atMost: 1 },
  { measurement: 'memory', atMost: 110 },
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
