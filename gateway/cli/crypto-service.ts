import { CryptoClient } from '../ocf/service/client.js';
import { runService } from '../ocf/service/server.js';

interface ServeOptions {
  socket: string;
  allowSoftware?: boolean;
  drivers?: string;
}

export async function serve({
  socket,
  allowSoftware = false,
  drivers,
}: ServeOptions): Promise<void> {
  await runService({ socket, allowSoftware, drivers: drivers?.split(',') ?? 'auto' }, (producers) =>
    console.error(`the crypto service is listening at ${socket}, with ${producers.join(', ')}`),
  );
}

export async function info({ socket }: { socket: string }): Promise<void> {
  const client = await CryptoClient.connect(socket);
  try {
    console.log(JSON.stringify(await client.info(), null, 2));
  } finally {
    client.close();
  }
}
