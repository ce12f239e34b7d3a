/**
 * A measurement has a `name`, a `title` with its unit, the `digits` to print after the point, and
 * `measure(trial)`, which returns one number, or undefined if it does not apply to the contender.
 * They run in this order, on one tunnel. One with `hasOwnLab` gets a fresh trial that has no tunnel yet.
 */
import alone from './alone.js';
import { idlePing, loadedPing } from './ping.js';
import { collections, cpu, eightStreams, forwarded, oneStream } from './tcp.js';
import { mixedDatagrams, smallDatagrams } from './udp.js';
import { peakResidentBytes } from '../usage.js';

const memory = {
  name: 'memory',
  title: 'Peak memory of the larger gateway, MB',
  digits: 0,
  async measure(trial) {
    await trial.tcpLoad();
    return Math.max(...trial.tunnel.processes.map(peakResidentBytes)) / 1e6;
  },
};

export const MEASUREMENTS = [
  ...[oneStream, cpu, loadedPing, collections, idlePing],
  ...[eightStreams, smallDatagrams, mixedDatagrams, memory],
  ...[forwarded, ...alone],
];
