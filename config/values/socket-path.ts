import type { Place, Report } from '../diagnostic.js';
import { pathFrom } from './secret.js';

/** The size of `sun_path`, less its terminator. A longer path would be cut short. */
const MAX_SOCKET_PATH_BYTES = 107;

export function readSocketPath(
  typed: string | undefined,
  place: Place,
  report: Report,
): string | undefined {
  if (typed === undefined) return undefined;
  const path = pathFrom(place, typed);
  if (Buffer.byteLength(path) <= MAX_SOCKET_PATH_BYTES) return path;
  const problem = `the full path of a socket may have at most ${MAX_SOCKET_PATH_BYTES} bytes`;
  return report.mistake(place, { problem, fix: 'choose a shorter one' });
}
