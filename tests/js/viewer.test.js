// The viewer's logic that needs no browser. `test_scripts.py` runs this, and gives it the modules' folder.

import assert from "node:assert/strict";
import test from "node:test";

const load = (name) => import(`${process.env.VIEWER}/${name}.js`);
const [geometry, { measure }, { companion, linkedIndex }, { recordsOf }] = await Promise.all(["geometry", "measure", "linking", "pixels"].map(load));
const { MIRROR, TURN, UPEND, UPRIGHT, after, apply, inverse, placement, sidesOnScreen } = geometry;
const near = (actual, expected, within = 1e-9) => assert.ok(Math.abs(actual - expected) <= within, `${actual} is not ${expected}`);

const info = { columns: 100, rows: 50, aspect: 2, slope: 2, intercept: -10, unit: "HU", scales: [{ box: [0, 0, 100, 50], spacing: [1, 0.5] }] };

test("in all eight orientations the screen keeps the patient's proportions and sides", () => {
  let orientation = UPRIGHT;
  for (const change of [TURN, TURN, TURN, MIRROR, TURN, TURN, TURN, UPEND]) {
    orientation = after(change, orientation);
    const matrix = placement(info, { zoom: 1.5, x: 7, y: -3, orientation }, [400, 300]);
    const [corner, across, down] = [[0, 0], [20, 0], [0, 10]].map((point) => apply(matrix, point));
    near(geometry.apart(corner, across), geometry.apart(corner, down));
    near(geometry.apart(apply(inverse(matrix), across), [20, 0]), 0);
    const [x, y] = [across[0] - corner[0], across[1] - corner[1]];
    const edge = Math.abs(x) > Math.abs(y) ? (x > 0 ? 2 : 0) : y > 0 ? 3 : 1;
    assert.equal(sidesOnScreen(["R", "A", "L", "P"], orientation)[edge], "L");
  }
  assert.deepEqual(sidesOnScreen(["R", "A", "L", "P"], TURN), ["P", "R", "A", "L"]);
  assert.deepEqual(sidesOnScreen([], TURN), []);
});

test("lengths and angles are in the patient, not in pixels", () => {
  assert.deepEqual(measure("length", [[0, 0], [6, 4]], { info }), [{ name: "length", value: 5, unit: "mm" }]);
  assert.equal(measure("length", [[0, 0], [600, 4]], { info })[0].unit, "px");
  near(measure("angle", [[20, 0], [0, 0], [20, 10]], { info })[0].value, 45);
  near(measure("angle", [[0, 5], [20, 10], [0, 15]], { info })[0].value, (2 * Math.atan(0.5) * 180) / Math.PI);
  assert.deepEqual(measure("angle", [[0, 0], [1, 1]], { info }), []);
});

test("an ellipse has the mean and deviation of the values inside it, and of no corner", () => {
  const pixels = new Int16Array(5000).map((_, at) => (at % 100 < 50 ? 10 : 30));
  pixels[10 * 100 + 30] = 9999;
  const [mean, deviation, area] = measure("ellipse", [[70, 30], [30, 10]], { info, pixels }).map(({ value }) => value);
  near(mean, 30);
  near(deviation, 20);
  near(area, Math.PI * 100);
});

const stack = (depths, space, normal = [0, 0, 1]) => ({ space, normal, slices: depths.map((z) => ({ at: z === null ? null : [0, 0, z] })) });

test("stacks scroll together by millimetres", () => {
  const thin = stack([0, 1, 2, 3, 4, 5, 6], "a");
  assert.equal(linkedIndex(thin, 6, stack([6, 3, 0], "a"), [0, 0]), 0);
  assert.equal(linkedIndex(thin, 4, stack([106, 103, 100], "b"), [1, 1]), 0);
  assert.equal(linkedIndex(thin, 4, stack([0, 3, 6], "a", [1, 0, 0]), [0, 0]), null);
  assert.equal(linkedIndex(thin, 4, stack([null, null], "a"), [0, 0]), null);
  assert.equal(linkedIndex(stack([null, null, null]), 2, stack([null, null, null]), [1, 0]), 1);
});

test("the companion is the like series of the latest prior", () => {
  const series = (study, modality, description, count) => ({ study, prior: study !== "now", modality, description, count });
  const all = [series("now", "CT", "Axial", 90), series("now", "CT", "Bone", 90), series("1", "US", "", 5), series("2", "CT", "Scout", 1), series("2", "CT", "Head", 80)];
  assert.equal(companion(all, [all[0]]), all[4]);
  assert.equal(companion(all.slice(0, 3), [all[0]]), all[1]);
  assert.equal(companion([all[0]], [all[0]]), undefined);
});

test("records are whole wherever the reply is cut into chunks", async () => {
  const bytes = Uint8Array.of(2, 0, 0, 0, 7, 8, 1, 0, 0, 0, 9, 5, 0, 0, 0, 1);
  for (let size = 1; size <= bytes.length; size++) {
    const found = [];
    let at = 0;
    const read = async () => ({ value: at < bytes.length ? bytes.subarray(at, (at += size)) : undefined });
    for await (const record of recordsOf({ read })) found.push([...record]);
    assert.deepEqual(found, [[7, 8], [9]]);
  }
});
