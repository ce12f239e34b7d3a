// What TCP may hold, and how long it waits. docs/reference/limits.md repeats these.

export const MAX_CONNECTIONS = 10_000;
/** Beyond each of these, the oldest makes room. */
export const MAX_HALF_OPEN = 256;
export const MAX_TIME_WAIT = 10_000;

/** A buffer starts at this limit, and grows while it is what holds the connection back. */
export const FIRST_BUFFER_BYTES = 64 * 1024;
export const MAX_BUFFER_BYTES = 4 * 1024 * 1024;
/** Every buffer may have so much. What it has beyond that comes out of the shared amount. */
export const ASSURED_BUFFER_BYTES = 8 * 1024;
export const SHARED_BUFFER_BYTES = 64 * 1024 * 1024;
/** Separate stretches of a stream that are remembered, as received or as selectively acknowledged. */
export const MAX_RANGES = 1024;

export const OPEN_TIMEOUT_MS = 30_000;
export const SILENCE_TIMEOUT_MS = 120_000;
export const TIME_WAIT_MS = 60_000;
