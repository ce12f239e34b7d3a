// What other programs take away from a running gateway comes back.
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { hostState } from './support/host.js';
import { createLine, manualPair, startGateway, until } from './support/index.js';

const TWO_CHECKS_MS = 2200;

const line = await createLine(t);
const { g } = line;
const config = manualPair(line).g;
// Enough subnets for the guard to keep them in a set.
config.tunnels.lab.remote_subnets.push('10.3.0.0/24', '10.4.0.0/24', '10.5.0.0/24');
const gateway = await startGateway(g, config);

const OUR_TABLE = "$(nft list tables | grep -o 'inet espgate.*')";
const A_SET = "$(nft list sets | grep -m1 -oP '(?<=set )policies_\\w+')";
const DAMAGE = {
  'nft flush ruleset': /the nftables guard/,
  [`nft flush chain ${OUR_TABLE} inbound`]: /the nftables guard/,
  [`nft flush set ${OUR_TABLE} ${A_SET}`]: /the nftables guard/,
  'ip -6 rule flush protocol 151; ip -6 rule flush protocol 152': /IPv6 rules or routes/,
  'ip route flush table all to 10.3.0.0/24': /IPv4 rules or routes/,
  'ip link set esp0 down': /the interface esp0/,
};

/** An update moves to another guard table and generation, so the numbers of those are left out. */
async function shape() {
  const state = await hostState(g).catch(() => '');
  return state.replace(/espgate_\d+|^[23]\d{3}:|goto \d+|45\d{7}|proto 15\d|packets.*/gm, '');
}

const restorations = () => gateway.log.match(/restoring .*/g) ?? [];
const whole = await shape();

for (const [command, named] of Object.entries(DAMAGE)) {
  t.test(command, async (t) => {
    const before = restorations().length;
    // Stopped, it meets the damage whole.
    await gateway.process.signal('SIGSTOP');
    await g.run(command);
    await gateway.process.signal('SIGCONT');
    await until('a warning', () => restorations().length > before);
    await until('all to be back', async () => (await shape()) === whole);
    t.match(restorations().at(-1), named);
    // A reload waits for the end of the update, which the next damage must not run into.
    await gateway.ask('reload');
  });
}

t.test("the gateway's own updates and the rules of others are not taken for damage", async (t) => {
  await g.ip('rule add priority 100 lookup 9', 'rule delete priority 100');
  await sleep(TWO_CHECKS_MS);
  t.equal(restorations().length, Object.keys(DAMAGE).length);
});
