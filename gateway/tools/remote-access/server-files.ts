// Makes the files that the keys of config/new-server.ts name.
import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { CA_FOLDER, USERS_FILE } from '../../../config/new-server.js';
import { saveUsers } from '../../../config/users-file.js';
import { Authority } from '../ca/authority.js';

const RENEW_WITHIN_MS = 90 * 86_400_000;

/** Adds what is missing, and renews a certificate that is near its end. RSA suits every client. */
export async function provideServerFiles(folder: string, server: string): Promise<void> {
  const authority = new Authority(join(folder, CA_FOLDER));
  if (!authority.exists) await authority.create({});
  const entry = authority.find(server);
  const isSound =
    entry &&
    Date.parse(entry.expires) > Date.now() + RENEW_WITHIN_MS &&
    existsSync(authority.filesOf(entry).certificate);
  if (!isSound)
    await authority.issue({ name: server, role: 'gateway', renew: entry !== undefined });
  const users = join(folder, USERS_FILE);
  if (!existsSync(users)) saveUsers(users, [], process.env);
}
