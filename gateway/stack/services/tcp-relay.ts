// `forward` and `expose` for TCP. A client learns of a failure by a reset.
import { connect, createServer } from 'node:net';
import type { ListenAddress } from '../../../config/model.js';
import { isEveryAddress } from '../../../config/values/addresses.js';
import { splice, startServer } from './service.js';
import type { Service, Stop } from './service.js';

export function forwardTcp(service: Service, to: () => ListenAddress): Promise<Stop> {
  const server = createServer({ allowHalfOpen: true }, (near) => {
    const far = service.network.socket(true).connect(to());
    far.on('error', service.report).once('connect', () => far.off('error', service.report));
    splice(near, far);
  });
  return startServer(server, service);
}

export function exposeTcp(
  { network, listen, report, track }: Service,
  to: () => ListenAddress,
): Stop {
  const host = isEveryAddress(listen) ? undefined : listen.host;
  return network.listen({ host, port: listen.port, allowHalfOpen: true }, (far) => {
    const near = connect({ ...to(), allowHalfOpen: true });
    track(near);
    near.on('error', report).once('connect', () => near.off('error', report));
    splice(near, far);
  });
}
