// What a gateway uses, and what its packets feel meanwhile.
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { until } from '../../network/support/index.js';

const PING_INTERVAL_SECONDS = 0.002;
const TICK_NANOSECONDS = 1e7;

/** Its threads, and the programs that it has run. Ticks alone are too coarse for an idle process. */
export function cpuNanoseconds({ process: { pid } }) {
  const stat = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ').at(-1).split(' ');
  const ofPrograms = (Number(stat[13]) + Number(stat[14])) * TICK_NANOSECONDS;
  return readdirSync(`/proc/${pid}/task`)
    .map((thread) => parseInt(readFileSync(`/proc/${pid}/task/${thread}/schedstat`, 'utf8')))
    .reduce((sum, each) => sum + each, ofPrograms);
}

function statusBytes({ process: { pid } }, field) {
  const status = readFileSync(`/proc/${pid}/status`, 'utf8');
  return status.match(new RegExp(`^${field}:\\s+(\\d+) kB`, 'm'))[1] * 1024;
}

export const residentBytes = (gateway) => statusBytes(gateway, 'VmRSS');
export const peakBytes = (gateway) => statusBytes(gateway, 'VmHWM');

export function resetPeak({ process: { pid } }) {
  writeFileSync(`/proc/${pid}/clear_refs`, '5');
}

/** Round trips in ms while `action` runs, in rising order, and the number of pings lost. */
export async function pingDuring({ branches, source, target }, action) {
  // With -l, ping keeps its pace while answers are outstanding, so that a pause counts in full.
  const pace = ['-i', PING_INTERVAL_SECONDS, '-l', 3];
  const ping = branches.node.spawn(['ping', '-n', ...pace, '-I', source, target]);
  await ping.waitFor(/time=/);
  await action();
  // A loss shows only as a gap before a later answer.
  const { length } = ping.stdout;
  await until('a ping is answered afterwards', () => ping.stdout.includes('time=', length));
  const { stdout } = await ping.stop('SIGINT');
  const replies = [...stdout.matchAll(/icmp_seq=(\d+) .*time=([\d.]+) ms/g)];
  return {
    times: replies.map(([, , ms]) => Number(ms)).sort((a, b) => a - b),
    lost: Number(replies.at(-1)[1]) - replies.length,
  };
}

export function percentile99(sortedTimes) {
  return sortedTimes[Math.floor(0.99 * sortedTimes.length)];
}
