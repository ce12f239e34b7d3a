// What the commands of the control socket do to a running gateway. Those that concern the process
// or its configuration are the daemon's own.
import { Failure } from '../../failure.js';
import type { Gateway } from '../../gateway.js';
import type { ProducerStatus } from '../../ocf/producers.js';
import { capture, tunnelsToCapture } from '../../tools/capture/capture.js';
import { explain } from '../../tools/explain/explain.js';
import type { Log } from '../log.js';
import type { Handlers } from './server.js';
import { disconnect, listSessions } from './sessions.js';

/** Runs a task once all earlier ones have ended, so that it meets no gateway that is half changed. */
export type InTurn = <Result>(
  task: (gateway: Gateway) => Result | Promise<Result>,
) => Promise<Result>;

type OfTheDaemon = 'reload' | 'add' | 'remove' | 'debug' | 'events' | 'down';

export function gatewayCommands(inTurn: InTurn, log: Log): Omit<Handlers, OfTheDaemon> {
  return {
    status: ({ name }) => inTurn((gateway) => gateway.status(name)),
    rekey: ({ name }) => commandTunnel(inTurn, 'rekey', name),
    prove: ({ name }) => commandTunnel(inTurn, 'prove', name),
    restart: ({ name }) => commandTunnel(inTurn, 'restart', name),
    sessions: ({ name }) => inTurn(({ tunnels }) => listSessions(tunnels, name)),
    disconnect: ({ name, who }) => inTurn(({ tunnels }) => disconnect(tunnels, who, name)),
    explain: ({ packet }) => inTurn((gateway) => explain(gateway, packet)),
    capture: ({ name = '', keys }, stay) =>
      inTurn((gateway) => {
        const tunnels = tunnelsToCapture(gateway, name);
        if (keys === true) log.warn('a capture is given the keys of its SAs', { tunnel: name });
        stay((reader) => capture(gateway, tunnels, reader, keys === true));
        return { tunnels };
      }),
    'crypto-list': () => inTurn(({ packets }) => packets.producers.list()),
    'crypto-detach': ({ name }) => inTurn((one) => changeProducer(one, log, 'detach', name)),
    'crypto-attach': ({ name }) => inTurn((one) => changeProducer(one, log, 'attach', name)),
  };
}

/** Only finding the tunnel takes a turn, so that a slow peer holds up no other command. */
async function commandTunnel(
  inTurn: InTurn,
  verb: 'rekey' | 'prove' | 'restart',
  name = '',
): Promise<null> {
  const tunnel = await inTurn(({ tunnels }) => tunnels.get(name));
  if (!tunnel[verb])
    throw new Failure(`${name} has manual keys, and "${verb}" needs a tunnel with IKE`);
  await tunnel[verb]();
  return null;
}

async function changeProducer(
  { packets, config }: Gateway,
  log: Log,
  verb: 'attach' | 'detach',
  name = '',
): Promise<ProducerStatus[]> {
  await packets.producers[verb](name, config.tunnels);
  log.info(`crypto producer ${verb}ed`, { driver: name });
  return packets.producers.list();
}
