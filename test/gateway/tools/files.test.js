import fs from 'node:fs';
import { syncBuiltinESMExports } from 'node:module';
import { join } from 'node:path';
import t from 'tap';
import { saveUsers } from '#config/users-file.js';
import { SECRET, writeWhole } from '#gateway/tools/files.js';

for (const [what, write] of [
  ["a CA's file", (path) => writeWhole(path, 'text', SECRET)],
  ['the users file', (path) => saveUsers(path, [], {})],
]) {
  t.test(`${what} is on the disk before it takes its name`, async (t) => {
    const path = join(t.testdir(), 'file');
    const hadName = [];
    const { restore } = t.capture(fs, 'fsyncSync', () => hadName.push(fs.existsSync(path)));
    syncBuiltinESMExports();
    write(path);
    restore();
    syncBuiltinESMExports();
    t.same([hadName, fs.existsSync(path)], [[false], true]);
  });
}
