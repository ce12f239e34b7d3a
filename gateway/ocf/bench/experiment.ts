// What the experiments of `crypto bench` share: their names, and their tables of results.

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

/** The result of one experiment. */
export interface ResultTable {
  readonly name: string;
  readonly title: string;
  readonly unit: string;
  /** What the columns vary. */
  readonly across: string;
  readonly columns: readonly (number | string)[];
  readonly rows: { readonly label: string; readonly values: number[] }[];
}

/** Takes the length of one measurement. */
export type Experiment = (seconds: number) => Promise<ResultTable[]>;

/** Measures the columns one after another, so that none disturbs the next. */
export async function measureRow<Column>(
  label: string,
  columns: readonly Column[],
  measure: (column: Column) => Promise<number>,
): Promise<ResultTable['rows'][number]> {
  const values: number[] = [];
  for (const column of columns) values.push(Number((await measure(column)).toPrecision(4)));
  return { label, values };
}

export function formatTable({ title, unit, across, columns, rows }: ResultTable): string {
  const lines = [
    [across, ...columns.map(String)],
    ...rows.map(({ label, values }) => [
      label,
      ...values.map((value) => value.toLocaleString('en')),
    ]),
  ];
  const widths = lines[0].map((_, index) => Math.max(...lines.map((line) => line[index].length)));
  const pad = (cell: string, index: number): string =>
    index === 0 ? cell.padEnd(widths[0]) : cell.padStart(widths[index]);
  return [`${title} (${unit})`, ...lines.map((line) => `  ${line.map(pad).join('  ')}`)].join('\n');
}
