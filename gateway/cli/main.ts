#!/usr/bin/env node
// The command line. Each command loads its own code, so that none pays for another's.
import { Argument, Command, CommanderError, InvalidArgumentError, Option } from 'commander';
import { DEFAULT_CONTROL_SOCKET } from '../../config/model.js';
import { givenVariables } from '../../config/yaml/variables.js';
import { MAX_REPLAY_WINDOW } from '../../ipsec/datapath/replay-window.js';
import { findGatewaySocket } from '../daemon/control/lock.js';
import { tuneForGateway } from '../daemon/v8-settings.js';
import { messageOf } from '../failure.js';
import { EXPERIMENT_NAMES } from '../ocf/bench/experiment.js';
import { DEFAULT_SERVICE_SOCKET } from '../ocf/service/info.js';
import { printableLines } from '../printable.js';
import { VERSION } from '../version.js';
import { watchStandardOutput } from './output.js';
import { addCertCommands, addToList, addUserCommands } from './pki-commands.js';

const EXIT_FAILED = 1;
const EXIT_USAGE = 2;

function lazily<Args extends unknown[]>(
  load: () => Promise<(...args: Args) => void | Promise<void>>,
): (...args: Args) => Promise<void> {
  return async (...args) => (await load())(...args);
}

function windowSize(text: string): number {
  if (/^\d+$/.test(text) && Number(text) <= MAX_REPLAY_WINDOW) return Number(text);
  throw new InvalidArgumentError(`It must be a number from 0 to ${MAX_REPLAY_WINDOW}.`);
}

function parseBenchSeconds(text: string): number {
  if (Number(text) > 0 && Number(text) <= 60) return Number(text);
  throw new InvalidArgumentError('Give a number above 0 and up to 60.');
}

const configOption = (): Option => new Option('-c, --config <file>', 'the configuration file');
const jsonOption = (): Option => new Option('--json', 'print JSON');
const socketOption = (): Option => new Option('--socket <path>', "the gateway's control socket");

/** Seconds, or a number with its unit, as milliseconds. */
function parseTimeout(text: string): number {
  const [, number, unit] = /^(\d+(?:\.\d+)?)([smh]?)$/.exec(text) ?? [];
  if (!number) throw new InvalidArgumentError('Give a time such as 30, 30s or 5m.');
  return Number(number) * 1000 * 60 ** Math.max(0, ['s', 'm', 'h'].indexOf(unit));
}

function requireConfiguration(command: Command): void {
  if (command.getOptionValue('config') !== undefined) return;
  if (givenVariables(process.env).length > 0) return;
  command.error('error: give a file with -c, or describe a tunnel with ESPGATE_ variables');
}

/** Without --socket, a command means this network namespace's gateway, wherever that listens. */
async function findGateway(_: Command, command: Command): Promise<void> {
  // `wait` looks for itself, within its time.
  if (command.name() === 'wait' || command.getOptionValueSource('socket') !== 'default') return;
  if (command.getOptionValue('socket') !== DEFAULT_CONTROL_SOCKET) return;
  command.setOptionValue('socket', (await findGatewaySocket()) ?? DEFAULT_CONTROL_SOCKET);
}

const program = new Command('espgate')
  .description('An IPsec gateway that runs as an ordinary process.')
  .version(VERSION)
  .showHelpAfterError('Add --help to see the usage.')
  .hook('preAction', findGateway)
  .exitOverride();

program
  .command('init')
  .description('write both ends of a new tunnel, or a server that devices dial in to')
  .option('--local <address>', 'this end, as the other reaches it: an address, a name, or any')
  .option('--remote <address>', 'the other end, likewise')
  .option('--local-subnets <list>', 'the networks behind this end (default: only itself)')
  .option('--remote-subnets <list>', 'the networks behind the other end (default: only itself)')
  .addOption(
    new Option('--peer <kind>', 'what the other end runs')
      .choices(['espgate', 'strongswan'])
      .default('espgate'),
  )
  .addOption(
    new Option(
      '--server <name>',
      'write a remote-access server, which devices reach by this name',
    ).conflicts(['local', 'remote', 'remoteSubnets', 'peer']),
  )
  .option(
    '--pool <list>',
    "with --server: the devices' addresses (default: 10.99.0.0/24)",
    addToList,
  )
  .option('--dns <list>', 'with --server: their name servers', addToList)
  .option('--domains <list>', 'with --server: the domains that those serve', addToList)
  .option('--name <name>', "the tunnel's name (default: site, or vpn with --server)")
  .option('-o, --output <folder>', 'where to write the files', '.')
  .action(lazily(async () => (await import('./init.js')).init));

addCertCommands(program.command('cert').description('a small CA'));
addUserCommands(program.command('user').description('the users of a remote-access server'));

program
  .command('import')
  .description('print a strongSwan or Libreswan configuration as ours, secrets included')
  .argument('<file>', 'swanctl.conf, or ipsec.conf with ipsec.secrets beside it')
  .option('--local <address>', "which of left and right is this end (default: this host's)")
  .addOption(
    new Option('--from <program>', 'whose ipsec.conf it is (default: told from its keys)').choices([
      'strongswan',
      'libreswan',
    ]),
  )
  .action(lazily(async () => (await import('./import.js')).importCommand));

program
  .command('run')
  .description('run the gateway in the foreground, logging to standard error')
  .addOption(configOption())
  .hook('preAction', requireConfiguration)
  .hook('preAction', tuneForGateway)
  .action(lazily(async () => (await import('./run.js')).run));

program
  .command('guard')
  .description('put up the guard and exit, so that nothing travels in clear before "run"')
  .addOption(configOption())
  .hook('preAction', requireConfiguration)
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./guard.js')).guard));

program
  .command('check')
  .description('report every mistake in a configuration; needs no privileges')
  .addOption(configOption())
  .hook('preAction', requireConfiguration)
  .option('--plan', 'also print the routes and rules that it would install')
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./check.js')).check));

program
  .command('status')
  .description('show the tunnels, their traffic, and why packets were dropped')
  .argument('[name]', 'only this tunnel')
  .addOption(jsonOption())
  .option('--watch', 'go on, every second, with rates')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .action(lazily(async () => (await import('./status.js')).status));

program
  .command('explain')
  .description('say which policy and SA a packet would take, or why none')
  .argument('<source>', 'an IP address')
  .argument('<destination>', 'an IP address')
  .option('--protocol <name>', 'such as tcp, udp or icmp, or a number')
  .option('--sport <port>', 'the source port', Number)
  .option('--dport <port>', 'the destination port', Number)
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./explain.js')).explain));

program
  .command('capture')
  .description("write a tunnel's IKE, ESP and AH packets as pcapng, until interrupted")
  .argument('<name>', 'the tunnel')
  .requiredOption('-o, --output <file>', 'where to write them; - is standard output')
  .option('--keys <file>', 'also write the keys, for Wireshark and for replay, to this new file')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .action(lazily(async () => (await import('./capture.js')).capture));

program
  .command('events')
  .description('follow what happens to the tunnels, until interrupted')
  .option('--json', 'print each event as a line of JSON')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .action(lazily(async () => (await import('./events.js')).events));

program
  .command('doctor')
  .description('check this host, and print the fix for each finding')
  .addOption(configOption())
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./doctor.js')).doctor));

program
  .command('reload')
  .description('read the configuration, secrets and certificates again, and apply what changed')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).reload));

program
  .command('add')
  .description('add tunnels to the running gateway, until it stops')
  .argument('<file>', 'the tunnels by name, as in an included file; - is standard input')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).add));

program
  .command('remove')
  .description('remove a tunnel that was added, and lift its guard')
  .argument('<name>', 'the tunnel')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).remove));

program
  .command('rekey')
  .description("replace a tunnel's keys now, and say whether that worked")
  .argument('<name>', 'the tunnel')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).rekey));

program
  .command('prove')
  .description("try a tunnel's pre-shared key on its peer, without interrupting the tunnel")
  .argument('<name>', 'the tunnel')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).prove));

program
  .command('debug')
  .description("put each IKE message in the gateway's log")
  .argument('[name]', 'the tunnel; default: all')
  .option('--off', 'stop doing so')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).debug));

program
  .command('restart')
  .description("delete a tunnel's SAs and connect afresh")
  .argument('<name>', 'the tunnel')
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).restart));

program
  .command('sessions')
  .description('list the clients that have dialled in')
  .argument('[name]', 'only those of this tunnel')
  .addOption(jsonOption())
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .action(lazily(async () => (await import('./sessions.js')).sessions));

program
  .command('disconnect')
  .description("end a client's session; it may connect again")
  .argument('<who>', "a user, a client's address from the pool, or a session's number")
  .option('--tunnel <name>', 'only in this tunnel')
  .addOption(jsonOption())
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .action(lazily(async () => (await import('./sessions.js')).disconnect));

program
  .command('wait')
  .description('wait until a tunnel is up')
  .argument('<name>', 'the tunnel')
  .option('--timeout <time>', 'when to give up, such as 30s or 5m (default: 60s)', parseTimeout)
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./control.js')).wait));

program
  .command('down')
  .description('stop the gateway and lift the guard, so that traffic may travel in clear again')
  .addOption(configOption())
  .addOption(socketOption())
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./down.js')).down));

const crypto = program.command('crypto').description('the cryptographic framework');

crypto
  .command('list')
  .description('show the producers, their work, and why any is absent')
  .addOption(jsonOption())
  .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
  .action(lazily(async () => (await import('./crypto.js')).list));

for (const [verb, description] of [
  ['detach', 'move all sessions off a producer, without losing a packet'],
  ['attach', 'use a producer again, or for the first time'],
] as const) {
  crypto
    .command(verb)
    .description(description)
    .argument('<name>', 'the producer')
    .addOption(socketOption().default(DEFAULT_CONTROL_SOCKET))
    .addOption(jsonOption())
    .action(lazily(async () => (await import('./crypto.js'))[verb]));
}

program
  .command('replay')
  .description('decrypt a capture with the packet engine; needs no privileges')
  .argument('<capture>', 'pcap or pcapng, perhaps gzipped; - reads standard input')
  .option(
    '--sa <file>',
    'keys, in any known format; may be repeated',
    (file: string, files: string[] = []) => [...files, file],
  )
  .option('-o, --output <file>', 'write the packets that come out, as raw IP; - is standard output')
  .addOption(
    new Option('--ike', 'list the IKE messages, and say why a negotiation failed').conflicts(
      'outbound',
    ),
  )
  .option('--list', "print each frame's verdict")
  .addOption(jsonOption())
  .option('--replay-window <packets>', 'drop duplicates, and packets this far behind', windowSize)
  .option('--strict', 'fail if a packet has an unknown SPI')
  .option('--outbound', 'protect a plain capture instead')
  .hook('preAction', (command) => {
    const { sa, ike } = command.opts();
    if (!sa && !ike) command.error("error: required option '--sa <file>' not specified");
  })
  .action(lazily(async () => (await import('./replay.js')).replayCommand));
crypto
  .command('serve')
  .description('offer the framework to other programs on a Unix socket; needs no gateway')
  .option('--socket <path>', 'where to listen', DEFAULT_SERVICE_SOCKET)
  .option('--drivers <names>', 'the producers, separated by commas (default: all that run here)')
  .option('--allow-software', 'also use producers that drive no hardware')
  .action(lazily(async () => (await import('./crypto-service.js')).serve));

crypto
  .command('info')
  .description("print the crypto service's algorithms, limits and counters as JSON")
  .option('--socket <path>', "the service's socket", DEFAULT_SERVICE_SOCKET)
  .option('--json', 'the same')
  .action(lazily(async () => (await import('./crypto-service.js')).info));

crypto
  .command('bench')
  .description('measure the framework and its producers on this machine')
  .addArgument(new Argument('[experiments...]', 'only these').choices(EXPERIMENT_NAMES))
  .option('--seconds <n>', 'the length of each measurement', parseBenchSeconds, 0.25)
  .addOption(jsonOption())
  .action(lazily(async () => (await import('./crypto-bench.js')).bench));

watchStandardOutput();
try {
  await program.parseAsync();
} catch (error) {
  if (error instanceof CommanderError) {
    if (error.exitCode !== 0) process.exitCode = EXIT_USAGE;
  } else {
    console.error(printableLines(messageOf(error)));
    process.exitCode = EXIT_FAILED;
  }
}
