// Which slice of one stack goes with a slice of another. A stack is {slices, normal, space}.

const dot = (p, q) => p.reduce((sum, value, axis) => sum + value * q[axis], 0);
const isPlaced = ({ normal, slices }) => Boolean(normal) && slices.every(({ at }) => at) && new Set(slices.map(({ at }) => String(at))).size > 1;

// Returns the index in `to` for `index` in `from`, or null if the two cannot scroll together.
// `anchors` are two indexes that the reader has lined up. Stacks in one frame of reference need none.
export function linkedIndex(from, index, to, anchors) {
  if (from.slices.length < 2 || to.slices.length < 2 || isPlaced(from) !== isPlaced(to)) return null;
  if (!isPlaced(from)) return anchors[1] + index - anchors[0];
  if (Math.abs(dot(from.normal, to.normal)) < 0.9) return null;
  const depth = ({ at }) => dot(at, from.normal);
  const offset = from.space && from.space === to.space ? 0 : depth(to.slices[anchors[1]]) - depth(from.slices[anchors[0]]);
  const distances = to.slices.map((slice) => Math.abs(depth(slice) - offset - depth(from.slices[index])));
  return distances.indexOf(Math.min(...distances));
}

// The series to show beside `shown[0]`: the most like it in a prior, or else the next of its own study.
export function companion(all, shown) {
  const [first] = shown;
  const likeness = (one) => (one.prior !== first.prior && one.modality === first.modality ? 2 + (one.description === first.description) : +!one.prior);
  const nearness = (one) => -Math.abs(one.count - first.count);
  const byStudy = (one) => all.findIndex(({ study }) => study === one.study);
  const free = all.filter((one) => !shown.includes(one));
  return free.sort((a, b) => likeness(b) - likeness(a) || byStudy(a) - byStudy(b) || nearness(b) - nearness(a))[0];
}
