// A SOCKS 5 proxy into the tunnels (RFC 1928), with CONNECT and UDP ASSOCIATE.
import { once } from 'node:events';
import { createServer } from 'node:net';
import type { Socket } from 'node:net';
import type { ListenAddress, ProxyLogin } from '../../../config/model.js';
import { addressToBytes } from '../../../ipsec/ip/address.js';
import { codeOf } from '../../failure.js';
import { HANDSHAKE_TIMEOUT_MS, isLogin, splice, startServer } from './service.js';
import type { Service, Stop } from './service.js';
import * as socks from './socks-messages.js';
import { Command, Method, Reply } from './socks-messages.js';
import type { Parsed } from './socks-messages.js';
import { bindHostSocket, Flows, flowTo } from './udp-relay.js';

const REPLIES: Readonly<Record<string, number>> = {
  ENETUNREACH: Reply.NetworkUnreachable,
  ENETDOWN: Reply.NetworkUnreachable,
  EHOSTUNREACH: Reply.HostUnreachable,
  ETIMEDOUT: Reply.HostUnreachable,
  ENOTFOUND: Reply.HostUnreachable,
  EAI_AGAIN: Reply.HostUnreachable,
  ECONNREFUSED: Reply.Refused,
};

export function serveSocks(service: Service, login: () => ProxyLogin | undefined): Promise<Stop> {
  const server = createServer({ allowHalfOpen: true }, (client) => {
    client.on('error', () => undefined);
    serveSocksClient(service, client, login()).catch((error) => {
      service.report(error);
      refuse(client, socks.encodeReply(REPLIES[codeOf(error) ?? ''] ?? Reply.Failure));
    });
  });
  return startServer(server, service);
}

export async function serveSocksClient(
  service: Service,
  client: Socket,
  login?: ProxyLogin,
): Promise<void> {
  const timer = setTimeout(() => client.destroy(), HANDSHAKE_TIMEOUT_MS).unref();
  const isAdmitted = await admit(service, client, login);
  const request = isAdmitted ? await read(client, socks.parseRequest) : undefined;
  clearTimeout(timer);
  if (!isAdmitted) return;
  if (request === undefined) return refuse(client, socks.encodeReply(Reply.BadAddressType));
  if (request.command === Command.Connect) return connect(service, client, request);
  if (request.command === Command.UdpAssociate) return associate(service, client, request);
  refuse(client, socks.encodeReply(Reply.BadCommand));
}

/** Closes the connection of a client that it does not admit. */
async function admit({ report }: Service, client: Socket, login?: ProxyLogin): Promise<boolean> {
  const method = login ? Method.Password : Method.None;
  const greeting = await read(client, socks.parseGreeting);
  if (!greeting?.methods.includes(method)) {
    refuse(client, Buffer.of(socks.VERSION, Method.Unacceptable));
    return false;
  }
  client.write(Buffer.of(socks.VERSION, method));
  if (!login) return true;
  const given = await read(client, socks.parseLogin);
  if (given && isLogin(login, given.user, given.password)) {
    client.write(Buffer.of(socks.LOGIN_VERSION, Reply.Succeeded));
    return true;
  }
  report(`a wrong user or password came from ${client.remoteAddress}`);
  refuse(client, Buffer.of(socks.LOGIN_VERSION, Reply.Failure));
  return false;
}

async function connect({ network }: Service, client: Socket, to: ListenAddress): Promise<void> {
  const far = network.socket(true).connect(to);
  await once(far, 'connect');
  const bound = addressToBytes(far.localAddress as string);
  client.write(socks.encodeReply(Reply.Succeeded, bound, far.localPort));
  splice(client, far);
}

/** The relay lasts as long as the connection, and serves one port of that connection's host (§7). */
async function associate(service: Service, client: Socket, request: ListenAddress): Promise<void> {
  const [host, clientHost] = [client.localAddress, client.remoteAddress].map(withoutMapping);
  const relay = await bindHostSocket({ host, port: 0 });
  if (client.destroyed) return void relay.close();
  const flows = new Flows(service.report);
  let clientPort = request.port;
  relay.on('message', (message, { address, port }) => {
    if (address !== clientHost || port === 0 || port !== (clientPort ||= port)) return;
    const to = socks.parseUdpHeader(message);
    if (typeof to === 'string') return;
    const open = flowTo(service, to, (data, from) =>
      relay.send([socks.encodeUdpHeader(from, to.port), data], port, address),
    );
    flows.send(`${to.host} ${to.port}`, message.subarray(to.length), open);
  });
  client.on('close', () => {
    flows.close();
    relay.close();
  });
  client.write(socks.encodeReply(Reply.Succeeded, addressToBytes(host), relay.address().port));
  client.allowHalfOpen = false;
  client.resume();
}

/** A listener on `::` shows IPv4 clients in IPv6's form. */
function withoutMapping(address = ''): string {
  return address.replace(/^::ffff:(?=.*\.)/, '');
}

function refuse(client: Socket, reply: Buffer): void {
  client.end(reply, () => client.destroy());
}

/** Leaves what follows the message in the stream. Gives nothing if the message is invalid or cut off. */
function read<Message>(
  client: Socket,
  parse: (bytes: Buffer) => Parsed<Message>,
): Promise<Message | undefined> {
  return new Promise((resolve) => {
    let received = Buffer.alloc(0);
    const finish = (message?: Message): void => {
      client.off('data', onData).off('end', onEnd).off('close', onEnd);
      resolve(message);
    };
    const onEnd = (): void => finish();
    const onData = (chunk: Buffer): void => {
      received = Buffer.concat([received, chunk]);
      const message = parse(received);
      if (message === 'incomplete') return;
      client.pause();
      if (message === 'invalid') return finish();
      finish(message);
      client.unshift(received.subarray(message.length));
    };
    if (client.destroyed || client.readableEnded) return resolve(undefined);
    client.on('data', onData).on('end', onEnd).on('close', onEnd).resume();
  });
}
