// Bounds on what a file can cost us. 10,000 tunnels with inline keys take about a third of each.

export const KIB = 1024;
const MIB = KIB * KIB;

export const MAX_FILE_BYTES = 16 * MIB;
export const MAX_SECRET_FILE_BYTES = 64 * KIB;
/** Words, punctuation and runs of space: the parser's memory grows with these, not with bytes. */
export const MAX_TOKENS = 4_000_000;
/** Counted first, since an empty line is the slowest token to read. */
export const MAX_LINES = 1_000_000;
export const MAX_NESTING = 64;
/** The size of all files together, with their aliases written out. */
export const MAX_EXPANDED_CHARACTERS = 32 * MIB;

export const MAX_INCLUDE_DEPTH = 8;
/** Files and directories that `include` leads to. */
export const MAX_INCLUDED_PATHS = 50_000;
export const MAX_TUNNELS = 50_000;
export const MAX_CHILDREN = 1024;
export const MAX_POLICIES = 10_000;
export const MAX_NAT_MAPPINGS = 255;
export const MAX_LIST_ITEMS = 4096;
/** A payload counts its selectors, and numbers its proposals, in one byte (RFC 7296 §3.3.1, §3.13). */
export const MAX_IKE_LIST_ITEMS = 255;
/** Tunnels inside one another, the outermost included. Each adds up to three SAs to a packet. */
export const MAX_VIA_CHAIN = 4;
export const MAX_PSK_BYTES = 4 * KIB;
export const MAX_USERS = 100_000;
/** RFC 2759 §8.3. */
export const MAX_PASSWORD_LENGTH = 256;
/** Certificates and CRLs. */
export const MAX_PKI_FILE_BYTES = 16 * MIB;
export const MAX_PKI_BYTES = 256 * MIB;
/** Of `forward`, and of `expose`. */
export const MAX_RELAYS = 1024;
