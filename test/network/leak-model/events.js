// What can happen to a gateway. Each event first brings about the state that it needs.
import { FAULTS } from './gateways.js';
import { DEFAULT_ROUTES } from './network.js';

const GUARD_STAYS = /the guard stays/;
/** Without root a lab has one user, who can only give up every capability. */
const AS_NOBODY =
  process.getuid() === 0 ? ['setpriv', '--reuid=65534'] : ['setpriv', '--bounding-set=-all'];

function start(s, title = 'start', settings = {}) {
  return s.step(title, async () => {
    const config = s.rewrite((drawn) => ({ ...drawn, ...settings }));
    await s.gateway.start();
    s.loaded(config);
  });
}

function reload(s, title = 'reload') {
  return s.step(title, async () => {
    const config = s.rewrite();
    await s.gateway.command('reload').succeeded();
    s.loaded(config);
  });
}

async function putUpGuard(s) {
  const config = s.rewrite();
  await s.gateway.command('guard').succeeded();
  s.partlyLoaded(config, 'new');
}

const guard = (s, title = 'espgate guard') => s.step(title, () => putUpGuard(s));

async function running(s) {
  if (!s.gateway.running) await start(s);
}

async function stopped(s) {
  if (!s.gateway.running) return;
  const signal = s.dice.pick('SIGKILL', 'SIGTERM');
  await s.step(signal, () => s.gateway.process.stop(signal));
}

/** As after a reboot. */
function unguarded(s) {
  return s.step('espgate down', async () => {
    await s.gateway.command('down').succeeded();
    await s.gateway.process?.exited;
    s.loaded();
  });
}

function beforeUplink(s, title, action) {
  const change = (verb) => s.host.ip(...DEFAULT_ROUTES.map((route) => `route ${verb} ${route}`));
  return s.step(`${title} before there is a default route`, async () => {
    await change('delete');
    s.hasUplink = false;
    await action(s);
    s.hasUplink = true;
    await change('add');
  });
}

/** Each loads the file, and tells whether that worked. */
const LOADS = {
  reload: async ({ gateway }) => (await gateway.command('reload').exited).code === 0,
  start: ({ gateway }) => gateway.tryToStart(),
};

/** A load may still work, if it asks nothing of the tool. `guardedOf` is given the log. */
function refused(s, load, tool, guardedOf) {
  return s.step(`${load} while ${tool} fails`, async () => {
    const config = s.rewrite();
    if (await s.gateway.withFault(FAULTS.refusal(tool), () => LOADS[load](s))) s.loaded(config);
    else s.partlyLoaded(config, guardedOf(s.gateway.process.stderr));
  });
}

function crashed(s, load) {
  const count = 1 + s.dice.below(6);
  return s.step(`killed at change ${count} of a ${load}, or after its last`, async () => {
    const config = s.rewrite();
    const worked = await s.gateway.withFault(FAULTS.crash(count), () => LOADS[load](s));
    await s.gateway.process.kill();
    if (worked) s.loaded(config);
    else s.partlyLoaded(config, 'both');
  });
}

/** Another user has bound a socket, given in Python's words, before the first start or a later one. */
const squatted = (what, socket, address) => async (s) => {
  await s.dice.pick(stopped, unguarded, unguarded)(s);
  const script = `import socket, sys
held = socket.socket(${socket}); held.bind(${address})
if held.type == socket.SOCK_STREAM: held.listen()
print('bound', flush=True); sys.stdin.read()`;
  const squatter = s.host.spawn([...AS_NOBODY, '/usr/bin/python3', '-c', script], {
    interactive: true,
    cwd: '/',
  });
  await squatter.waitFor(/bound/);
  await s.step(`start while another user holds ${what}`, async () => {
    const config = s.rewrite();
    if (await s.gateway.tryToStart()) await s.gateway.process.kill();
    s.partlyLoaded(config, 'new');
  });
  await squatter.kill();
};

async function deleteDevices(s, when) {
  await s.step(`the devices are deleted ${when}`, async () => {
    const devices = JSON.parse(await s.host.run('ip -json link show type tun'));
    const names = devices.flatMap(({ ifname }) => ifname ?? []);
    await s.host.ip(...names.map((name) => `link delete ${name}`));
  });
}

/** By name, each a function of the scenario and of the release's argument list. */
export const EVENTS = {
  async restart(s) {
    await running(s);
    await stopped(s);
    await start(s);
  },

  async otherMark(s) {
    await stopped(s);
    await start(s, 'start with another mark', { mark: 0x77 });
    await stopped(s);
  },

  async reload(s) {
    await running(s);
    await reload(s);
  },

  async mistakeInFile(s) {
    await running(s);
    await s.step('reload a file with a mistake', async () => {
      s.rewrite((config) => ({ ...config, tunels: {} }));
      if (await LOADS.reload(s)) throw new Error('the file was taken');
    });
  },

  async failedUpdate(s) {
    await running(s);
    for (const tool of s.dice.shuffled(['nft', 'ip']))
      await refused(s, 'reload', tool, () => 'old');
  },

  async crashInUpdate(s) {
    await running(s);
    await crashed(s, 'reload');
    await crashed(s, 'start');
  },

  async failedFirstLoad(s) {
    await unguarded(s);
    await refused(s, 'start', 'nft', (log) => (GUARD_STAYS.test(log) ? 'new' : 'old'));
    await stopped(s);
    await refused(s, 'start', 'ip', () => 'new');
  },

  squattedPort: squatted('port 4500', 'socket.AF_INET, socket.SOCK_DGRAM', "('', 4500)"),
  squattedLock: squatted('the lock', 'socket.AF_UNIX', "'\\0espgate'.ljust(108, '.')"),

  async silentNames(s) {
    await (s.gateway.running ? reload : start)(s);
    s.silenceNames(true);
    await reload(s, 'reload while DNS is silent');
    await stopped(s);
    if (s.dice.chance(50)) await s.step('the peers move unseen', () => s.movePeers());
    await start(s, 'start while DNS is silent');
    await s.step('DNS answers again', () => s.silenceNames(false));
  },

  async peersMove(s) {
    await running(s);
    await s.step('the peers move', () => s.movePeers());
    await stopped(s);
  },

  async devicesDeleted(s) {
    await running(s);
    await deleteDevices(s, 'under the gateway');
    await stopped(s);
    await deleteDevices(s, 'while none runs');
  },

  async routesWithoutCarrierIgnored(s) {
    await running(s);
    const ignore = (value) =>
      s.host.sysctl({
        'net.ipv4.conf.all.ignore_routes_with_linkdown': value,
        'net.ipv6.conf.all.ignore_routes_with_linkdown': value,
      });
    await s.step('ignore_routes_with_linkdown is set', () => ignore(1));
    await stopped(s);
    await ignore(0);
  },

  async lateUplink(s) {
    await running(s);
    await stopped(s);
    await beforeUplink(s, 'start and kill', async () => {
      const config = s.rewrite();
      await s.gateway.start();
      await s.gateway.process.kill();
      s.loaded(config);
    });
  },

  async guardAgain(s) {
    await running(s);
    await stopped(s);
    await guard(s);
  },

  async boot(s) {
    await unguarded(s);
    await beforeUplink(s, 'espgate guard', putUpGuard);
    await start(s);
  },

  async upgrade(s, release) {
    await unguarded(s);
    await s.step('start the release', async () => {
      const config = s.rewrite(withoutGuardNone);
      await s.gateway.start(release);
      s.loaded(config, { byRelease: true });
    });
    await stopped(s);
    s.silenceNames(true);
    await s.dice.pick(start, start, guard)(s, 'upgrade while DNS is silent');
    await s.step('DNS answers again', () => s.silenceNames(false));
  },
};

/** The release has no such value, and means the same without it. */
function withoutGuardNone(config) {
  const copy = structuredClone(config);
  for (const tunnel of Object.values(copy.tunnels)) {
    if (tunnel.interface?.guard === 'none') delete tunnel.interface.guard;
  }
  return copy;
}
