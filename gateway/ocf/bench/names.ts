/** Apart from the experiments, so that the command line can check a name without loading them. */
export const EXPERIMENT_NAMES = [
  'overhead',
  'throughput',
  'auto',
  'rsa',
  'contention',
  'cards',
  'balance',
] as const;
