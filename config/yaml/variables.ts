// One tunnel from environment variables. They become the tree that a file would give, so the same
// readers check both.
import { nearest, Refusal } from '../diagnostic.js';
import type { Diagnostic, Report } from '../diagnostic.js';
import { parseServerName, serverKeys, splitList } from '../new-server.js';
import type { Environment } from '../values/secret.js';
import type { Node } from './tree.js';

const PREFIX = 'ESPGATE_';
const NAME_VARIABLE = 'ESPGATE_NAME';
const DEFAULT_NAME = 'main';
const DEFAULT_STATE = '/var/lib/espgate';
const SERVER_VARIABLE = 'ESPGATE_SERVER';
/** They mean something only beside it. */
const OF_SERVER = ['ESPGATE_STATE', 'ESPGATE_USERS'];
const WHOLE = 'environment';

// prettier-ignore
const GATEWAY_KEYS = [
  'control', 'metrics', 'log.level', 'log.format', 'crypto.drivers', 'stack', 'proxy.socks',
  'proxy.http', 'proxy.user', 'proxy.password', 'forward', 'expose', 'dns', 'udp_port',
];
// prettier-ignore
const TUNNEL_KEYS = [
  'remote', 'local', 'local_subnets', 'remote_subnets', 'psk.file', 'cert', 'key.file', 'ca', 'crl',
  'local_id', 'remote_id', 'ike', 'esp', 'ipcomp', 'mode', 'encap', 'selectors', 'start',
  'rekey.ike', 'rekey.child', 'lifetime.ike', 'lifetime.child', 'liveness.interval',
  'liveness.timeout', 'replay_window', 'path_mtu', 'snat.to', 'snat.from',
  'crl_fetch', 'crl_strict', 'pool', 'dns.servers', 'dns.domains', 'masquerade', 'client_to_client',
  'psk', 'key', 'virtual_ip', 'login.user', 'login.password',
];

export const VARIABLES = [
  NAME_VARIABLE,
  SERVER_VARIABLE,
  ...OF_SERVER,
  ...[...TUNNEL_KEYS, ...GATEWAY_KEYS].map(variableFor),
];

/** For clients of the crypto service, which may share our environment. */
const CLIENT_VARIABLE = 'ESPGATE_CRYPTO_SOCKET';
/** What Kubernetes sets in every pod for a Service whose name starts with "espgate". */
const SERVICE_LINK = /_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP|SCTP)|_PORT=(tcp|udp|sctp):/;

function variableFor(key: string): string {
  return PREFIX + key.replaceAll('.', '_').toUpperCase();
}

/** The names that are meant for the gateway, whether or not it knows them. */
export function givenVariables(env: Environment): string[] {
  return Object.keys(env).filter(
    (name) =>
      name.toUpperCase().startsWith(PREFIX) &&
      name !== CLIENT_VARIABLE &&
      !SERVICE_LINK.test(`${name}=${env[name]}`),
  );
}

/** A node's `file` is its variable. Gives no tree if a name is unknown. */
export function readVariables(env: Environment, report: Report): Node | undefined {
  const unknown = givenVariables(env).filter((name) => !VARIABLES.includes(name));
  for (const name of unknown) {
    report.mistake({ file: name }, { problem: 'unknown variable', fix: adviseOn(name) });
  }
  const twice = VARIABLES.filter((name) => name in env && `${name}_FILE` in env);
  for (const file of twice)
    report.mistake({ file }, { problem: `${file}_FILE is set too`, fix: 'unset one of them' });
  if (unknown.length + twice.length > 0) return undefined;
  const name = env[NAME_VARIABLE] ?? DEFAULT_NAME;
  const keys = tunnelKeysIn(env, report);
  if (!keys) return undefined;
  const tunnels = new Map([[name, node(NAME_VARIABLE, keys)]]);
  return node(WHOLE, gather(GATEWAY_KEYS, env).set('tunnels', node(WHOLE, tunnels)));
}

/** Where ESPGATE_SERVER keeps its CA and its users. */
export function stateFolderOf(env: Environment): string {
  return env.ESPGATE_STATE ?? DEFAULT_STATE;
}

/** ESPGATE_SERVER stands for what `init --server` would write, and other variables override that. */
function tunnelKeysIn(env: Environment, report: Report): Map<string, Node> | undefined {
  for (const file of OF_SERVER.filter((name) => env[name] === '')) {
    report.mistake({ file }, { problem: 'this is empty', fix: 'give it a value, or unset it' });
  }
  if (env[SERVER_VARIABLE] === undefined) {
    for (const file of OF_SERVER.filter((name) => env[name])) {
      report.mistake({ file }, { problem: `this needs ${SERVER_VARIABLE}`, fix: 'set that too' });
    }
    return gather(TUNNEL_KEYS, env);
  }
  const server = parseServerName(env[SERVER_VARIABLE]);
  if (server instanceof Refusal) return report.mistake({ file: SERVER_VARIABLE }, server);
  const [pool, localSubnets] = [env.ESPGATE_POOL, env.ESPGATE_LOCAL_SUBNETS].map((text) =>
    text === undefined ? undefined : splitList(text),
  );
  const { users, ...defaults } = serverKeys({ server, pool, localSubnets }, stateFolderOf(env));
  const implied = Object.entries(defaults).map(([key, value]): [string, string] => [
    variableFor(key),
    String(value),
  ]);
  const keys = gather(TUNNEL_KEYS, { ...Object.fromEntries(implied), ...env });
  return keys.set('users', node(SERVER_VARIABLE, String(users)));
}

function adviseOn(name: string): string {
  const ending = (variable: string): string => variable.slice(PREFIX.length).toLowerCase();
  const guess = nearest(ending(name), VARIABLES.map(ending));
  return guess ? `did you mean ${variableFor(guess)}?` : `use one of: ${VARIABLES.join(', ')}`;
}

/** An empty value stays, to be refused: a subnet list that is lost would leave traffic in clear. */
function gather(keys: readonly string[], env: Environment): Map<string, Node> {
  const entries = new Map<string, Node>();
  for (const key of keys) {
    const variable = variableFor(key);
    const text = env[variable];
    if (text === undefined) continue;
    const [outer, inner] = key.split('.');
    const entry = entries.get(outer) ?? node(variable, inner ? new Map() : text);
    if (entry.value instanceof Map) entry.value.set(inner, node(variable, text));
    entries.set(outer, entry);
  }
  return entries;
}

function node(file: string, value: Node['value']): Node {
  return { file, value, exposed: false };
}

/** Rewords what the readers say of keys, for someone who has set variables. */
export function inTermsOfVariables({ file, at = '', problem, fix }: Diagnostic): Diagnostic {
  const missing = /^(\w+) is missing$/.exec(problem)?.[1];
  if (missing) {
    const outer = /(?:^|\.)(snat|proxy|login)$/.exec(at)?.[1];
    const ending = outer ? `${outer}.${missing}` : missing;
    const key = TUNNEL_KEYS.find((key) => key === ending || key === `${ending}.file`) ?? ending;
    return { file: variableFor(key), problem: 'this is not set', fix: 'set it' };
  }
  if (fix.includes('"psk:"')) {
    const fix = 'set it, or set ESPGATE_CERT, ESPGATE_KEY_FILE and ESPGATE_CA';
    return { file: 'ESPGATE_PSK_FILE', problem, fix };
  }
  const isOfWholeTunnel = file === NAME_VARIABLE && at !== 'tunnels';
  return { file: isOfWholeTunnel ? WHOLE : file, problem: reword(problem), fix: reword(fix) };
}

/** Only keys that are no ordinary words, and only where they stand alone, as they do in no path. */
function reword(text: string): string {
  return text.replace(/(?<!\S)([a-z]+_[a-z]+|psk)(: )?(?![\w./-]*[./-]\w)/g, (all, key, colon) => {
    const variable = variableFor(key === 'psk' ? 'psk.file' : String(key));
    return VARIABLES.includes(variable) ? `${variable}${colon ? '=' : ''}` : all;
  });
}
