// Lists the clients of pools, and ends their sessions.
import { userKey } from '../../../ipsec/eap/users.js';
import { canonicalAddress, isAddress } from '../../../ipsec/ip/address.js';
import { Failure } from '../../failure.js';
import { groupBy } from '../../host/flows.js';
import { printable } from '../../printable.js';
import type { TunnelSet } from '../../tunnels/tunnel-set.js';
import type { SessionStatus } from '../sessions.js';

export interface Sessions {
  readonly sessions: readonly SessionStatus[];
}

export function listSessions(tunnels: TunnelSet, name?: string): Sessions {
  const chosen = name === undefined ? tunnels.all : [tunnels.get(name)];
  return { sessions: chosen.flatMap((tunnel) => tunnel.sessions?.() ?? []) };
}

/** `who` is a session's number or address, or else a user. A client cannot choose the first two. */
export function disconnect(tunnels: TunnelSet, who: unknown, name?: string): Sessions {
  if (typeof who !== 'string') throw new Failure('disconnect needs a user, address or session');
  const { sessions: all } = listSessions(tunnels, name);
  const address = isAddress(who) ? canonicalAddress(who) : who;
  const exact = all.filter((one) => `${one.session}` === who || one.addresses.includes(address));
  const sessions =
    exact.length > 0 ? exact : all.filter((one) => userKey(one.user) === userKey(who));
  if (sessions.length === 0) {
    throw new Failure(
      `no session has the user, address or number "${printable(who)}". "espgate sessions" lists them.`,
    );
  }
  for (const [tunnel, ofTunnel] of groupBy(sessions, ({ tunnel }) => tunnel))
    tunnels.get(tunnel).disconnect?.(new Set(ofTunnel.map(({ session }) => session)));
  return { sessions };
}
