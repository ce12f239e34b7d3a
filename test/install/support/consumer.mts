// A user's program, which is compiled and run against the installed package.
import { createRequire } from 'node:module';
import { Control } from 'espgate/control';
import { attachDrivers, Framework, openSession } from 'espgate/ocf';
import { replay } from 'espgate/replay';
import { openTunnel } from 'espgate/tunnel';

const framework = new Framework();
attachDrivers(framework, ['openssl']);
const session = openSession(framework, {
  mode: 'cipher',
  cipher: 'aes-cbc',
  key: new Uint8Array(16),
});
const zeros = new Uint8Array(16);
const { data } = await session.crypt({ operation: 'encrypt', data: zeros, iv: zeros });

const [capture, sa] = process.argv.slice(2);
const { sas } = await replay({ capture, sa });

const schema = createRequire(import.meta.url)('espgate/espgate.schema.json') as {
  properties: object;
};

export function misuse(): void {
  // @ts-expect-error A host goes with the port.
  void openTunnel({ remote: '192.0.2.2' }).then(({ connect }) => connect(80).end());
  // @ts-expect-error The types are real, and not `any`.
  attachDrivers('openssl');
  // @ts-expect-error A tunnel goes by its name.
  void new Control().remove(7);
}

console.log(Buffer.from(data).toString('hex'), sas[0].packets, 'tunnels' in schema.properties);
