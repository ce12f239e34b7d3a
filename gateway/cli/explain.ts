import { PROTOCOL_NAMES } from '../../ipsec/ip/protocols.js';
import type { Command } from 'commander';
import { ask } from '../daemon/control/client.js';
import { messageOf } from '../failure.js';
import { printable } from '../printable.js';
import { checkQuestion } from '../tools/explain/question.js';
import { answer } from './output.js';

interface Options {
  protocol?: string;
  sport?: number;
  dport?: number;
  socket: string;
  json?: boolean;
}

export async function explain(
  source: string,
  destination: string,
  options: Options,
  command: Command,
): Promise<void> {
  const { sport: sourcePort, dport: destinationPort } = options;
  const protocol = options.protocol === undefined ? undefined : protocolNumber(options.protocol);
  const packet = { source, destination, protocol, sourcePort, destinationPort };
  try {
    checkQuestion(packet);
  } catch (error) {
    command.error(`error: ${printable(messageOf(error))}`);
  }
  const result = await ask(options.socket, { command: 'explain', packet });
  const { outcome, reason, steps } = result;
  const lines = steps.map(([label, text]) => `  ${label.padEnd(8)}${text}`);
  answer(options, result, [`${outcome}: ${reason}`, ...lines].map(printable).join('\n'));
}

function protocolNumber(text: string): number {
  const name = text.toLowerCase();
  return Object.hasOwn(PROTOCOL_NAMES, name) ? PROTOCOL_NAMES[name] : Number(text);
}
