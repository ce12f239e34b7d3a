import { probeRoute } from '../dataplane/route-probe.js';
import type { Route } from '../dataplane/route-probe.js';
import { codeOf } from '../failure.js';
import type { DownReason } from './tunnel.js';

interface Ends {
  readonly local?: string;
  readonly remote: string;
}

interface RouteLookup {
  readonly route?: Route;
  readonly downReason?: DownReason;
}

/** A probe needs a socket. Established SAs do not, so a shortage must not end the process. */
const SHORTAGES = ['EMFILE', 'ENFILE', 'ENOBUFS', 'ENOMEM'];

/** The route to a peer's address, or why there is none. */
export function findRoute(ends: Ends, mark: number): RouteLookup {
  try {
    return askKernel(ends, mark);
  } catch (error) {
    const shortage = SHORTAGES.find((code) => code === codeOf(error));
    if (shortage === undefined) throw error;
    const reason = `the route to ${ends.remote} cannot be looked up (${shortage}); check the limits on open files and memory`;
    return { downReason: { state: 'waiting', code: 'no_route', reason } };
  }
}

function askKernel({ local, remote }: Ends, mark: number): RouteLookup {
  const route = probe(mark, remote, local);
  if (route !== undefined) return { route };
  const [code, problem] =
    local !== undefined && probe(mark, remote) !== undefined
      ? [
          'no_local_address',
          `${local} is not an address of this host; the tunnel comes up by itself once it is`,
        ]
      : [
          'no_route',
          `there is no route to ${remote}; the tunnel comes up by itself once there is one`,
        ];
  return { downReason: { state: 'waiting', code, reason: problem } };
}

function probe(mark: number, remote: string, local?: string): Route | undefined {
  try {
    return probeRoute(mark, remote, local);
  } catch (error) {
    // `check` has no right to set a mark, and makes do with the ordinary route.
    if (codeOf(error) === 'EPERM') return probeRoute(0, remote, local);
    throw error;
  }
}
