export const DEFAULT_SERVICE_SOCKET = '/run/espgate/crypto.sock';

export const LIMITS = {
  clients: 128,
  /** Associated data and data together, as in OpenBSD's /dev/crypto. */
  requestBytes: 262_140,
  sessionsPerClient: 4096,
  // While a client is at one of these, the service reads nothing more from it.
  pendingRequestsPerClient: 128,
  pendingBytesPerClient: 2 ** 20,
  pendingKeyOperationsPerClient: 8,
} as const;
