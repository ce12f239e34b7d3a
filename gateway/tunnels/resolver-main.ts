// What `Resolver` starts.
import { lookup } from 'node:dns';
import type { Answer, Question } from './resolver.js';

// An orderly exit would wait for the lookups under way.
const end = (): boolean => process.kill(process.pid, 'SIGKILL');
process.on('disconnect', end).on('error', end);
if (!process.connected) end();
// Left alone, this signal would open Node's debugger to every local user.
process.on('SIGUSR1', () => undefined);

process.on('message', ([key, { name, family }]: [string, Question]) => {
  lookup(name, { all: true, family }, (error, found) => {
    const answer: Answer = error
      ? { error: error.code ?? error.message }
      : { addresses: found.map(({ address }) => address) };
    process.send?.([key, answer]);
  });
});
