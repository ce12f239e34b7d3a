// Draws the output of `espgate crypto bench --json`, on standard input, into docs/internals/plots.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { json } from 'node:stream/consumers';

const FOLDER = join(import.meta.dirname, '../docs/internals/plots');
const PLOTTED = /^(throughput|rsa-|contention|cards-)/;
const COLOURS = ['#0072b2', '#e69f00', '#009e73', '#cc79a7', '#56b4e9'];
const [WIDTH, HEIGHT] = [760, 300];
const AREA = { left: 80, right: 550, top: 40, bottom: 255 };

const text = (x, y, anchor, content) =>
  `<text x="${x}" y="${y}" text-anchor="${anchor}">${content}</text>`;
const rect = (x, y, width, height, fill) =>
  `<rect x="${x}" y="${y}" width="${width}" height="${height}" fill="${fill}"/>`;

/** A logarithmic axis of whole decades. */
function axisFor(values) {
  const low = Math.floor(Math.log10(Math.min(...values)));
  const high = Math.floor(Math.log10(Math.max(...values))) + 1;
  const yOf = (value) =>
    Math.round(AREA.bottom - ((Math.log10(value) - low) / (high - low)) * (AREA.bottom - AREA.top));
  return { yOf, ticks: Array.from({ length: high - low + 1 }, (_, index) => 10 ** (low + index)) };
}

function plot({ title, unit, across, columns, rows }) {
  const { yOf, ticks } = axisFor(rows.flatMap(({ values }) => values));
  const xOf = (index) =>
    Math.round(AREA.left + ((index + 0.5) * (AREA.right - AREA.left)) / columns.length);
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 ${WIDTH} ${HEIGHT}" font-family="sans-serif" font-size="12">`,
    rect(0, 0, WIDTH, HEIGHT, 'white'),
    text(AREA.left, 22, 'start', `${title} (${unit})`),
    ...ticks.flatMap((tick) => [
      rect(AREA.left, yOf(tick), AREA.right - AREA.left, 1, '#ddd'),
      text(AREA.left - 6, yOf(tick) + 4, 'end', tick.toLocaleString('en')),
    ]),
    ...columns.map((column, index) => text(xOf(index), AREA.bottom + 16, 'middle', column)),
    text((AREA.left + AREA.right) / 2, AREA.bottom + 34, 'middle', across),
    ...rows.flatMap(({ label, values }, row) => [
      `<polyline fill="none" stroke="${COLOURS[row]}" stroke-width="2" points="${values.map((value, index) => [xOf(index), yOf(value)]).join(' ')}"/>`,
      rect(AREA.right + 12, AREA.top + 20 * row + 4, 14, 4, COLOURS[row]),
      text(AREA.right + 32, AREA.top + 20 * row + 10, 'start', label),
    ]),
    '</svg>\n',
  ].join('\n');
}

mkdirSync(FOLDER, { recursive: true });
for (const table of (await json(process.stdin)).filter(({ name }) => PLOTTED.test(name))) {
  writeFileSync(join(FOLDER, `${table.name}.svg`), plot(table));
}
