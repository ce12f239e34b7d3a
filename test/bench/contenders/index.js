/**
 * A contender has a `name`, a `description`, `version(node)`, and `start({ g, p })`, which joins
 * the two inner addresses by a tunnel and returns the `processes` that carry it. Ours also return
 * `countWork()`, and those with large TUN frames their `device`. Those that stand for a number of
 * threads have `startAlone(node, tunnels)`.
 */
import espgate from './espgate.js';
import openvpn from './openvpn.js';
import strongswan from './strongswan.js';
import wireguard from './wireguard.js';

export const CONTENDERS = [...espgate, ...strongswan, openvpn, ...wireguard];
