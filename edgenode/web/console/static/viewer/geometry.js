// Where an image lies on the screen. A matrix is [a, b, c, d, e, f], as a canvas takes it, and a point is [x, y].

export const UPRIGHT = [1, 0, 0, 1, 0, 0];
export const TURN = [0, 1, -1, 0, 0, 0]; // a quarter, clockwise
export const MIRROR = [-1, 0, 0, 1, 0, 0];
export const UPEND = [1, 0, 0, -1, 0, 0];

export const clamp = (value, least, most) => Math.min(most, Math.max(least, value));
export const apart = (p, q) => Math.hypot(p[0] - q[0], p[1] - q[1]);
export const apply = ([a, b, c, d, e, f], [x, y]) => [a * x + c * y + e, b * x + d * y + f];

// The matrix that does `second` after `first`.
export function after(second, first) {
  const linear = [...second.slice(0, 4), 0, 0];
  return [...apply(linear, first.slice(0, 2)), ...apply(linear, first.slice(2, 4)), ...apply(second, first.slice(4))];
}

export function inverse([a, b, c, d, e, f]) {
  const linear = [d, -b, -c, a, 0, 0].map((value) => value / (a * d - b * c));
  return [...linear.slice(0, 4), ...apply(linear, [-e, -f])];
}

// From image pixels to the screen's, keeping the true shape of pixels that are not square.
export function placement({ columns, rows, aspect = 1 }, { zoom, x, y, orientation }, [width, height]) {
  const [across, down] = apply(orientation, [columns, rows * aspect]).map(Math.abs);
  const scale = zoom * Math.min(width / across, height / down);
  const centred = [1, 0, 0, aspect, -columns / 2, (-rows * aspect) / 2];
  return after([scale, 0, 0, scale, width / 2 + x, height / 2 + y], after(orientation, centred));
}

// The patient's directions at the screen's left, top, right and bottom, from those at the image's.
export function sidesOnScreen(sides, orientation) {
  const edges = [[-1, 0], [0, -1], [1, 0], [0, 1]];
  return sides.map((_, edge) => sides[edges.findIndex((own) => !apart(apply(orientation, own), edges[edge]))]);
}

export const isMirrored = ([a, b, c, d]) => a * d - b * c < 0;
export const isTurned = (orientation) => !isMirrored(orientation) && orientation[0] !== 1;
