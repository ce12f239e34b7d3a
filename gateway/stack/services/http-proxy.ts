// An HTTP proxy into the tunnels: CONNECT (RFC 9110 §9.3.6), and plain requests for `http:` URLs.
import { createServer, request as httpRequest, STATUS_CODES } from 'node:http';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import { pipeline } from 'node:stream';
import type { ListenAddress, ProxyLogin } from '../../../config/model.js';
import { codeOf, messageOf } from '../../failure.js';
import { printable } from '../../printable.js';
import { HANDSHAKE_TIMEOUT_MS, isLogin, splice, startServer } from './service.js';
import type { Service, Stop } from './service.js';

const STATUSES: Readonly<Record<string, number>> = {
  EINVAL: 400,
  ENETUNREACH: 403,
  ENETDOWN: 503,
  ETIMEDOUT: 504,
};
/**
 * They concern one connection, and so do those that `Connection` names (RFC 9110 §7.6.1). No trailer
 * is passed on, and Node throws if one is announced for a message that cannot have it.
 */
// prettier-ignore
const HOP_BY_HOP = [
  'connection', 'keep-alive', 'proxy-authenticate', 'proxy-authorization', 'proxy-connection', 'te',
  'trailer', 'upgrade',
];
/** No sender can have these removed: without them a body would pass for the next message. */
const FRAMING = ['content-length', 'transfer-encoding'];

type Answer = readonly [status: number, text: string];
const NO_LOGIN: Answer = [407, 'this proxy needs a user and a password'];
const NO_TARGET: Answer = [
  400,
  'this is a proxy: ask it for a whole http: URL, or CONNECT HOST:PORT',
];

export function serveHttpProxy(
  service: Service,
  login: () => ProxyLogin | undefined,
): Promise<Stop> {
  const server = createServer({
    headersTimeout: HANDSHAKE_TIMEOUT_MS,
    connectionsCheckingInterval: HANDSHAKE_TIMEOUT_MS / 4,
    // An upload may take any time.
    requestTimeout: 0,
  });
  const isAdmitted = ({ headers, socket }: IncomingMessage): boolean => {
    const [wanted, given] = [login(), parseCredentials(headers['proxy-authorization'])];
    if (!wanted || (given && isLogin(wanted, given.user, given.password))) return true;
    if (given) service.report(`a wrong user or password came from ${socket.remoteAddress}`);
    return false;
  };
  server.on('connect', (request: IncomingMessage, client: Socket, head: Buffer) => {
    client.on('error', () => undefined).unshift(head);
    if (isAdmitted(request)) openTunnel(service, client, parseAuthority(request.url));
    else refuseTunnel(client, NO_LOGIN);
  });
  server.on('request', (request, response) => {
    if (isAdmitted(request)) passOn(service, request, response);
    else refuseRequest(response, NO_LOGIN);
  });
  return startServer(server, service);
}

/** RFC 7617 §2. */
export function parseCredentials(field = ''): { user: Buffer; password: Buffer } | undefined {
  const pair = Buffer.from(/^basic +(\S+)$/i.exec(field)?.[1] ?? '', 'base64');
  const colon = pair.indexOf(':');
  return colon < 0
    ? undefined
    : { user: pair.subarray(0, colon), password: pair.subarray(colon + 1) };
}

export function parseAuthority(text = '', defaultPort = ''): ListenAddress | undefined {
  const match = /^(?:\[([\da-f:.]+)\]|([\w.-]+))(?::(\d{1,5}))?$/i.exec(text);
  const port = match?.[3] ?? defaultPort;
  return match && port ? { host: match[1] ?? match[2], port: Number(port) } : undefined;
}

/** The path goes on as it came, since `URL` would change what a signature may cover. */
export function parseTarget(
  url = '',
): (ListenAddress & { authority: string; path: string }) | undefined {
  const [, authority = '', rest = ''] = /^http:\/\/([^/?#]*)([!-\xff]*)$/i.exec(url) ?? [];
  const to = parseAuthority(authority, '80');
  return to && { ...to, authority, path: rest.startsWith('/') ? rest : `/${rest}` };
}

function openTunnel(service: Service, client: Socket, to?: ListenAddress): void {
  if (to === undefined) return refuseTunnel(client, NO_TARGET);
  const far = service.network.socket(true).connect(to);
  const onError = (error: Error): void => refuseTunnel(client, answerFor(service, error));
  far.on('error', onError).once('connect', () => {
    far.off('error', onError);
    client.write('HTTP/1.1 200 Connection established\r\n\r\n');
    splice(client, far);
  });
}

function passOn(service: Service, request: IncomingMessage, response: ServerResponse): void {
  const to = parseTarget(request.url);
  if (to === undefined) return refuseRequest(response, NO_TARGET);
  const fail = (error: unknown): void => {
    if (response.headersSent || response.destroyed) response.destroy();
    else refuseRequest(response, answerFor(service, error));
  };
  const onward = httpRequest({
    createConnection: () => service.network.socket().connect(to),
    method: request.method,
    path: to.path,
    headers: { ...endToEndFields(request), host: to.authority },
  });
  onward.on('error', fail).on('response', (answer) => {
    try {
      response.writeHead(answer.statusCode ?? 0, endToEndFields(answer));
      pipeline(answer, response, () => undefined);
    } catch (error) {
      // Node reads some answers that it will not write, such as those with a status below 100.
      fail(error);
    }
  });
  onward.on('upgrade', (_answer, far) => {
    far.destroy();
    fail(new Error('the server has switched protocols unasked'));
  });
  response.on('close', () => onward.destroy());
  request.pipe(onward);
}

/** Not from `headersDistinct`, which in some versions of Node throws for a name such as `constructor`. */
function endToEndFields({ headers, rawHeaders }: IncomingMessage): NodeJS.Dict<string[]> {
  const named = headers.connection?.toLowerCase().split(/\s*,\s*/) ?? [];
  const dropped = new Set([...HOP_BY_HOP, ...named.filter((name) => !FRAMING.includes(name))]);
  const fields = new Map<string, string[]>();
  for (let at = 0; at < rawHeaders.length; at += 2) {
    const name = rawHeaders[at].toLowerCase();
    const values = fields.get(name) ?? [];
    values.push(rawHeaders[at + 1]);
    if (!dropped.has(name)) fields.set(name, values);
  }
  return Object.fromEntries(fields);
}

function answerFor({ report }: Service, error: unknown): Answer {
  report(error);
  return [STATUSES[codeOf(error) ?? ''] ?? 502, printable(messageOf(error))];
}

function fieldsFor([status]: Answer): Record<string, string> {
  const fields = { 'content-type': 'text/plain; charset=utf-8', connection: 'close' };
  return status === NO_LOGIN[0]
    ? { ...fields, 'proxy-authenticate': 'Basic realm="espgate"' }
    : fields;
}

function refuseRequest(response: ServerResponse, answer: Answer): void {
  response.writeHead(answer[0], fieldsFor(answer)).end(`${answer[1]}\n`);
}

function refuseTunnel(client: Socket, answer: Answer): void {
  const [status, text] = answer;
  const fields = Object.entries(fieldsFor(answer)).map(([name, value]) => `${name}: ${value}`);
  const lines = [`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, ...fields, '', `${text}\n`];
  client.end(lines.join('\r\n'), () => client.destroy());
}
