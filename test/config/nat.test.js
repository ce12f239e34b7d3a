import t from 'tap';
import { loadConfig } from '#config/load.js';
import { gateway, workspace } from './files.js';

const { onlyMistake, write } = workspace(t);
const SUBNETS = { local_subnets: '[10.201.0.0/24]', remote_subnets: '[10.1.0.0/24]' };
const LOCAL = '{ local: 10.1.0.0/24, as: 10.201.0.0/24 }';
const file = (...entries) => gateway({ ...SUBNETS, nat: `[${entries.join(', ')}]` });

t.test('mistakes in nat', async (t) => {
  for (const [expected, ...entries] of [
    ['as is missing', '{ local: 10.1.0.0/24 }'],
    ['either local or remote', '{ as: 10.1.0.0/24 }'],
    ['either local or remote', '{ local: 10.1.0.0/24, remote: 10.1.0.0/24, as: 10.2.0.0/24 }'],
    ['differ in size or family', '{ local: 10.1.0.0/23, as: 10.201.0.0/24 }'],
    ['differ in size or family', '{ local: "fd00::/120", as: 10.201.0.0/24 }'],
    ['10.1.0.5/32 overlaps 10.1.0.0/24', LOCAL, '{ local: 10.1.0.5, as: 10.7.0.5 }'],
    ['10.201.0.5/32 overlaps 10.201.0.0/24', LOCAL, '{ local: 10.7.0.5, as: 10.201.0.5 }'],
    ['10.1.0.0/24, which is not in local_subnets', '{ local: 10.201.0.0/24, as: 10.1.0.0/24 }'],
    ['10.202.0.0/24, which is not in remote_subnets', '{ remote: 10.202.0.0/24, as: 10.1.0.0/24 }'],
    ['more than 255 networks', ...Array(256).fill(LOCAL)],
  ]) {
    t.match(onlyMistake(file(...entries)), expected);
  }
});

t.test('one entry needs no list', async (t) => {
  const natOf = (nat) =>
    loadConfig(write('nat.yaml', gateway({ ...SUBNETS, nat }))).config.tunnels[0].nat;
  t.equal(natOf(LOCAL).local.length, 1);
  t.same(natOf(LOCAL), natOf(`[${LOCAL}]`));
});
