import t from 'tap';
import { positionsOf } from '#gateway/tunnels/spd-position.js';

/** Loads each list of names in turn, and returns how many known tunnels changed their order each time. */
function movesOf(t, ...files) {
  let earlier = new Map();
  let isRising = true;
  const moves = files.map((names) => {
    const places = positionsOf(
      names.map((name) => ({ name })),
      earlier,
    );
    isRising &&= places.every(({ order }, index) => order >= (places[index - 1]?.order ?? 0) + 1);
    const hasMoved = (name, index) =>
      earlier.has(name) && earlier.get(name).order !== places[index].order;
    const moved = names.filter(hasMoved).length;
    earlier = new Map(names.map((name, index) => [name, places[index]]));
    return moved;
  });
  t.ok(isRising, 'orders follow the file, at least 1 apart');
  return moves.slice(1);
}

const NAMES = Array.from({ length: 1000 }, (_, index) => `t${index}`);

t.test('adding, removing or moving one tunnel leaves the others their orders', async (t) => {
  const added = ['first', ...NAMES.toSpliced(500, 0, 'middle'), 'last'];
  const lastFirst = [NAMES.at(-1), ...NAMES.slice(0, -1)];
  t.same(movesOf(t, NAMES, added, NAMES, lastFirst, NAMES), [0, 0, 1, 1]);
  t.same(movesOf(t, NAMES, NAMES.toReversed()), [999]);
});

t.test('a gap that fills up makes all orders new', async (t) => {
  const files = Array.from({ length: 40 }, (_, count) => NAMES.slice(0, count + 1).toReversed());
  t.same(movesOf(t, ...files).filter(Boolean), [17, 34], 'a gap can be halved 16 times');
});
