// A program that gives node-postgres a tunnel in place of a socket.
import { openTunnel } from 'espgate/tunnel';
import pg from 'pg';

const tunnel = await openTunnel({
  ...{ remote: '198.51.100.1', local_id: 'query.test', psk: { env: 'PSK' }, dns: '10.2.0.2' },
  ...{ local_subnets: '10.1.0.6', remote_subnets: '10.2.0.0/24' },
});
const client = new pg.Client({ host: 'db.corp.test', user: 'postgres', stream: tunnel.socket });
await client.connect();
const { rows } = await client.query(
  'select inet_client_addr() as ours from generate_series(1, 100000)',
);
console.log(rows[0].ours, rows.length);
await client.end();
await tunnel.close();
