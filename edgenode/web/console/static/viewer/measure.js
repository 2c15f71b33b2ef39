// The numbers of a length, an angle or an ellipse. Points are in image pixels, so no view of the image changes them.

function scaleAt(points, info) {
  const inside = ({ box }) => points.every(([x, y]) => x >= box[0] && y >= box[1] && x <= box[2] && y <= box[3]);
  const scale = info.scales.find(inside);
  const [down, across] = scale?.spacing ?? [1, 1];
  return { down, across, unit: !scale ? "px" : scale.at_detector ? "mm-detector" : "mm" };
}

function length([from, to], { info }) {
  const { down, across, unit } = scaleAt([from, to], info);
  const [width, height] = [(to[0] - from[0]) * across, (from[1] - to[1]) * down];
  if (info.paper && unit === "mm") {
    return [
      { name: "duration", value: (1000 * Math.abs(width)) / info.paper.mm_per_second, unit: "ms" },
      { name: "voltage", value: height / info.paper.mm_per_millivolt, unit: "mV" },
    ];
  }
  return [{ name: "length", value: Math.hypot(width, height), unit }];
}

function angle([first, vertex, last], { info }) {
  if (!last) return [];
  const [one, other] = [first, last].map(([x, y]) => Math.atan2((y - vertex[1]) * info.aspect, x - vertex[0]));
  const degrees = (Math.abs(one - other) * 180) / Math.PI;
  return [{ name: "angle", value: Math.min(degrees, 360 - degrees), unit: "deg" }];
}

// The points are opposite corners of the box around it. A pixel counts if its centre is inside.
function ellipse([from, to], { info, pixels }) {
  const [cx, cy] = [0, 1].map((axis) => (from[axis] + to[axis]) / 2);
  const [rx, ry] = [0, 1].map((axis) => Math.abs(from[axis] - to[axis]) / 2);
  const { down, across, unit } = scaleAt([from, to], info);
  const area = { name: "area", value: Math.PI * rx * across * ry * down, unit: `${unit}2` };
  if (info.colour) return [area];
  let [count, mean, squares] = [0, 0, 0];
  for (let y = Math.max(0, Math.floor(cy - ry)); y < Math.min(info.rows, cy + ry); y++) {
    for (let x = Math.max(0, Math.floor(cx - rx)); x < Math.min(info.columns, cx + rx); x++) {
      const value = pixels[y * info.columns + x] * info.slope + info.intercept;
      if (((x + 0.5 - cx) / rx) ** 2 + ((y + 0.5 - cy) / ry) ** 2 <= 1 && Number.isFinite(value)) {
        const step = value - mean;
        mean += step / ++count;
        squares += step * (value - mean);
      }
    }
  }
  if (!count) return [area];
  return [{ name: "mean", value: mean, unit: info.unit }, { name: "deviation", value: Math.sqrt(squares / count), unit: info.unit }, area];
}

export const measure = (kind, points, frame) => ({ length, angle, ellipse })[kind](points, frame);
