import t from 'tap';
import { gateway, ikeGateway, ikeTunnel, workspace } from './files.js';

const { onlyMistake, warnings } = workspace(t);
const backup = (keys, name = 'spare') => ikeTunnel({ backup_for: 'lab', ...keys }, name);

t.test('only tunnels that are not backups are warned of sharing subnets', async (t) => {
  t.same(warnings(ikeGateway() + backup() + backup({}, 'third')), []);
  t.match(warnings(ikeGateway() + ikeTunnel({}, 'spare')), [/first and wins.*"backup_for: lab"/]);
});

t.test('a backup that could never take over is refused', async (t) => {
  const cases = [
    [ikeGateway() + backup({ backup_for: 'absent' }), 'no tunnel has this name'],
    [ikeGateway({ backup_for: 'lab' }), 'must name an earlier tunnel'],
    [`tunnels:\n${backup()}${ikeTunnel()}`, 'must name an earlier tunnel'],
    [ikeGateway() + backup() + backup({ backup_for: 'spare' }, 'third'), 'is a backup itself'],
    [gateway() + backup(), 'lab has manual keys'],
    [ikeGateway() + backup({ interface: '{ name: vti }' }), 'two policy-based tunnels'],
    [ikeGateway() + backup({ via: 'lab' }), 'runs inside lab'],
    [ikeGateway() + backup({ remote_subnets: '10.9.0.0/24' }), 'share no remote subnet'],
  ];
  for (const [text, problem] of cases) t.match(onlyMistake(text), problem);
});
