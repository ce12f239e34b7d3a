/** An error with the `code` that Node's own sockets would give, such as `ECONNREFUSED`. */
export class NetworkError extends Error {
  constructor(
    readonly code: string,
    message: string,
  ) {
    super(`${message} (${code})`);
  }
}
