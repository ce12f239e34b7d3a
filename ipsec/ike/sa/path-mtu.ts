// Which packet sizes to try on a path, and what follows from the outcomes, after RFC 8899 §5.
// It finds a limit that no ICMP error tells of. The probes are in exchanges/probe.ts.
import { familyOf } from '../../ip/address.js';
import type { Ends } from '../settings.js';

/** The least MTU of IPv6, and of nearly every IPv4 path. */
const BASE_BYTES = 1280;
const SMALLEST_IPV4_BYTES = 576;
/** strongSwan takes no message of over 10,000 bytes. */
const LARGEST_BYTES = 9000;
/** ESP's sizes are multiples of this. */
const STEP_BYTES = 4;
const CONFIRM_MS = 30_000;
/** PMTU_RAISE_TIMER. */
const RAISE_MS = 600_000;

interface Search {
  /** The largest size that has passed, and what that probe really had, which a cipher may round down. */
  passed?: { size: number; bytes: number };
  failed: number;
}

export class PathMtu {
  /** The largest outer packet, if probes have shown that to be less than the route's. */
  limit?: number;
  #routeMtu = 0;
  #ends?: Ends;
  #search?: Search;
  #confirmAtMs = 0;
  #raiseAtMs = Infinity;
  #bytesOutThen = 0;

  get mtu(): number {
    return Math.min(this.#routeMtu, this.limit ?? Infinity);
  }

  /** What was learned holds only between the same addresses. */
  setRoute(ends: Ends, routeMtu: number): void {
    const isSame = ends.local === this.#ends?.local && ends.remote === this.#ends.remote;
    if (!isSame || routeMtu !== this.#routeMtu) {
      this.limit = this.#search = undefined;
      this.#confirmAtMs = 0;
    }
    this.#ends = ends;
    this.#routeMtu = routeMtu;
  }

  /** Starts from what another session has learned, which `setRoute` keeps for the same path only. */
  inherit(other: PathMtu): void {
    this.limit = other.limit;
    this.#routeMtu = other.#routeMtu;
    this.#ends = other.#ends;
    this.#raiseAtMs = other.#raiseAtMs;
  }

  /** A tunnel that has not sent one large packet's worth since the last probe needs none. */
  dueMs(bytesOut: number): number {
    if (this.#search) return 0;
    const isSending = Math.abs(bytesOut - this.#bytesOutThen) >= BASE_BYTES;
    return isSending && this.#routeMtu > this.#smallest ? this.#confirmAtMs : Infinity;
  }

  /** The search ends by trying its least failed size again, so that a lost probe lowers nothing. */
  nextSize(nowMs: number, bytesOut: number): number {
    this.#bytesOutThen = bytesOut;
    if (!this.#search)
      return Math.min(nowMs < this.#raiseAtMs ? this.mtu : this.#routeMtu, LARGEST_BYTES);
    const { passed, failed } = this.#search;
    if (!passed) return failed > BASE_BYTES ? BASE_BYTES : this.#smallest;
    const half = Math.floor((failed - passed.size) / (2 * STEP_BYTES)) * STEP_BYTES;
    return half > 0 ? passed.size + half : failed;
  }

  notePass(size: number, bytes: number, nowMs: number): void {
    const search = this.#search;
    if (search && size < search.failed) return void (search.passed = { size, bytes });
    if (!search && size > this.mtu) this.limit = undefined;
    this.#rest(nowMs);
  }

  noteFailure(size: number, nowMs: number): void {
    const search = (this.#search ??= { failed: Infinity });
    const isRepeated = size >= search.failed;
    search.failed = size;
    if (isRepeated && search.passed) {
      this.limit = Math.max(search.passed.bytes, this.#smallest);
      this.#raiseAtMs = nowMs + RAISE_MS;
    }
    // If even the smallest size fails, the path is slow or lossy rather than narrow.
    if (isRepeated || size <= this.#smallest) this.#rest(nowMs);
  }

  get #smallest(): number {
    return this.#ends && familyOf(this.#ends.remote) === 6 ? BASE_BYTES : SMALLEST_IPV4_BYTES;
  }

  #rest(nowMs: number): void {
    this.#search = undefined;
    this.#confirmAtMs = nowMs + CONFIRM_MS;
  }
}
