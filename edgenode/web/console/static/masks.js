// Boxes over a withheld image. The text field is the truth, so that masks can be typed as well as drawn.

const picture = document.getElementById("masking");
const field = document.getElementById("boxes");
const layer = picture.querySelector("g");
const { width: columns, height: rows } = picture.viewBox.baseVal;
const lines = () => field.value.split("\n").filter((line) => line.trim());
let start = null;
let before = [];

function draw() {
  const boxes = lines().map((line) => line.match(/\d+/g)).filter((box) => box?.length === 4);
  layer.replaceChildren();
  for (const box of boxes) {
    const shape = layer.appendChild(document.createElementNS(picture.namespaceURI, "rect"));
    ["x", "y", "width", "height"].forEach((name, index) => shape.setAttribute(name, box[index]));
  }
}

function write(boxes) {
  field.value = boxes.join("\n");
  draw();
}

function pointOf(event) {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(picture.getScreenCTM().inverse());
  return [Math.round(Math.min(columns, Math.max(0, x))), Math.round(Math.min(rows, Math.max(0, y)))];
}

picture.onpointerdown = (event) => {
  event.preventDefault();
  picture.setPointerCapture(event.pointerId);
  start = pointOf(event);
  before = lines();
};
picture.onpointermove = (event) => {
  if (!start) return;
  const [x, y] = pointOf(event);
  const box = [Math.min(x, start[0]), Math.min(y, start[1]), Math.abs(x - start[0]), Math.abs(y - start[1])];
  write(box[2] && box[3] ? [...before, box.join(" ")] : before);
};
picture.onpointerup = picture.onpointercancel = () => (start = null);
field.oninput = draw;
document.getElementById("undo").onclick = () => write(lines().slice(0, -1));
document.getElementById("frame")?.addEventListener("change", ({ target }) => {
  const image = picture.querySelector("image");
  const address = new URL(image.getAttribute("href"), location);
  address.searchParams.set("frame", target.value);
  image.setAttribute("href", address);
});
draw();
