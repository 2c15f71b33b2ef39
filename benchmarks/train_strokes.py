"""Trains the small network that marks drawn text, edgenode/deid/pixels/strokes.onnx.

    pip install torch onnx && python -m benchmarks.train_strokes [FILE]    # about 10 minutes of one core

It continues from the network in the file, if there is one. The one that ships has had about 28,000 steps.
It draws random letters on real images, in every installed font, but uses no image or font family of
`drawn_names.HELD_OUT`. It had the fonts of `drawn_names.TUNING`, and Debian's fonts-arabeyes, -comic-neue,
-courier-prime, -dancingscript, -ecolier-court, -farsiweb, -kaushanscript, -lato, -sil-lateef and
-yanone-kaffeesatz.
"""

import itertools
import re
import sys
from functools import cache
from pathlib import Path

import cv2
import numpy as np
import onnx
import torch
from PIL import Image, ImageDraw, ImageFont

from benchmarks.deid import images_of
from benchmarks.drawn_names import HELD_OUT, TRAINED_ON, background
from edgenode.deid.pixels import models, views
from tests.deid.copies import source_of
from tests.deid.drawing import font, installed_fonts

SIDE, BATCH, STEPS = 128, 16, 6000
WHOLE = np.s_[:, :]
# The parts of ultrasound pictures that hold no text.
IMAGES = [
    *((name, WHOLE) for name in TRAINED_ON if name != ("xray-ultrasound", "cr-hand")),
    (("xray-ultrasound", "cr-hand"), np.s_[650:, :]),
    *((("ct-head", number), WHOLE) for number in (0, 2, 6, 8, 17, 23)),
    *((("mr-t1", number), WHOLE) for number in (10, 50, 130, 185)),
    ("US1_UNCR.dcm", np.s_[110:335, 50:590]),
    ("gdcm-US-ALOKA-16.dcm", np.s_[95:425, 30:640]),
    ("JPGLosslessP14SV1_1s_1f_8b.dcm", np.s_[330:690, 130:740]),
    ("color3d_jpeg_baseline.dcm", np.s_[50:430, 100:540]),
    ("JPEG-LL.dcm", WHOLE),
    ("693_UNCR.dcm", WHOLE),
    ("MR-SIEMENS-DICOM-WithOverlays.dcm", WHOLE),
    (("vendor-files", "IM-0001-0001"), WHOLE),
    ("RG1_UNCR.dcm", WHOLE),
    ("eCT_Supplemental.dcm", WHOLE),
    *[("explicit_VR-UN.dcm", WHOLE), ("MR-SIEMENS-DICOM-WithOverlays.dcm", np.s_[100:400, 40:440])] * 2,
    ("RG1_J2KI.dcm", WHOLE),
    (("vendor-files", "CT1_J2KR"), np.s_[120:400, 60:450]),
    (("vendor-files", "cine-test"), WHOLE),
    (("vendor-files", "CT0012.fragmented_no_bot_jpeg_baseline"), WHOLE),
]
# The weight of each script, by pairs of first and last letters.
RARER = "αω কন ਕਨ કન କନ நபமஹ కన ಕನ കന කන กฮ ງຈ ཀཇ ကအ კჰ աֆ ሀቆበኆ កអ את ܐܬ ހޥ ߊߧ ⴰⵥ 가힣 ぁん"
SCRIPTS = {"AZ": 7, "az": 11, "09": 2, "Ая": 3, "ابتغفي": 9, "कह": 2, "一龥": 2}
SCRIPTS |= dict.fromkeys(RARER.split(), 0.4)
# Joined and thin writing is the hardest to tell from wires and edges, so these are drawn more often.
HARD_FAMILIES = ("Free", "NotoNastaliq", "dkg", "Breip", "Kristi", "Rufscript", "Dancing", "Lateef")
random = np.random.default_rng(5)


def pick(options):
    return options[random.integers(len(options))]


def chance(probability):
    return random.random() < probability


def between(low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def family_of(name):
    return re.match(r"NotoNastaliq|Noto(Sans|Serif)?|ae_|[A-Z]+[a-z]*|[a-z]+", name)[0]


@cache
def families_for(bounds):
    """The fonts that have these letters, by family."""
    barred = {family_of(name) for names in HELD_OUT["names"] for name in names.split()}
    found = {}
    for name, path in installed_fonts().items():
        face = ImageFont.truetype(path, 16)
        missing = bytes(face.getmask("\U0010fffd"))
        is_barred = family_of(name).startswith(tuple(barred)) or "sample" in name
        if not is_barred and all(bytes(face.getmask(letter)) not in (missing, b"") for letter in bounds):
            found.setdefault(family_of(name), []).append(name)
    return [names for one, names in found.items() for _ in range(3 if one.startswith(HARD_FAMILIES) else 1)]


def word():
    weights = np.array(list(SCRIPTS.values()))
    bounds = str(random.choice(list(SCRIPTS), p=weights / weights.sum()))
    ranges = [(ord(first), ord(last) + 1) for first, last in zip(bounds[::2], bounds[1::2], strict=True)]
    words = [
        "".join(chr(random.integers(*pick(ranges))) for _ in range(pick((2, 2, 3, 3, 4, 5, 6, 7))))
        for _ in range(pick((1, 1, 2, 2)))
    ]
    text = pick((" ", " ", "^", "/", ", ") if bounds.isascii() else " ").join(words)
    face = font(pick(pick(families_for(bounds))), int(between(9, 36)))
    text = text.title() if chance(0.3) else text
    left, top, right, bottom = face.getbbox(text)
    label = Image.new("L", (right - left + 2, bottom - top + 2))
    pen = ImageDraw.Draw(label)
    pen.fontmode = "1" if face.size > 13 and chance(0.2) else "L"
    pen.text((1 - left, 1 - top), text, 255, face)
    ink = np.asarray(label, np.float32) / 255
    if (ink > 0.1).sum() < 35 or ink.shape[1] < 14:
        return word()
    ink /= ink.max()
    return unsteady(ink) if face.size > 14 and chance(0.15) else ink


def unsteady(ink):
    """The letters as a hand would bend them."""
    ink = np.pad(ink, 1)
    grid = np.indices(ink.shape, np.float32)
    knots = (2, 2 + 2 * ink.shape[1] // len(ink))
    for axis in grid:
        axis += cv2.resize(random.normal(0, len(ink) / 14, knots), ink.shape[::-1])
    return cv2.remap(ink, grid[1], grid[0], cv2.INTER_LINEAR)


def field(width):
    """Smooth noise of deviation 1, whose features are about this wide."""
    noise = random.standard_normal((SIDE, SIDE), np.float32)
    smooth = cv2.GaussianBlur(noise, (0, 0), width * between(0.7, 1.5), sigmaY=width * between(0.7, 1.5))
    return (smooth - smooth.mean()) / smooth.std()


def organs():
    """Blobs and folds, as of bowel, vessels and bone, of which the real images have too few kinds."""
    grey = field(between(8, 20)) * between(1, 30)
    for _ in range(pick((1, 2, 3))):
        shape = field(between(1.5, 6))
        shape = (
            np.tanh((shape - random.uniform(0, 1.5)) * between(1, 8)) + 1
            if chance(0.6)
            else np.exp(-(shape**2) * between(3, 30))
        )
        region = np.clip(3 * (field(between(5, 16)) - random.uniform(-0.5, 1.2)), 0, 1)
        grey += (
            shape
            * region
            * np.exp(field(between(2, 6)) * between(0.2, 0.5))
            * pick((1, -1))
            * between(30, 300)
        )
    return cv2.GaussianBlur(grey, (0, 0), between(0.5, 1.4)) + field(between(0.4, 1.2)) * between(0.5, 10)


def scene(pyramids):
    """A piece of a real image, turned, resized and regraded, with some things that are thin but no text."""
    grey = pick(pick(pyramids))
    centre = random.uniform(0.05, 0.95, 2) * grey.shape[::-1]
    exact = chance(0.5)
    matrix = cv2.getRotationMatrix2D(centre, pick((0, 90, 180, 270)) if exact else between(1, 360), 1)
    matrix *= 1 if exact else between(0.6, 1.6)
    matrix[:, 2] = np.rint(SIDE / 2 - matrix[:, :2] @ centre)
    piece = cv2.warpAffine(grey, matrix, (SIDE, SIDE), borderValue=float(grey[0, 0]))
    if chance(0.15):
        piece = organs()
    if chance(0.25):
        piece = np.clip(piece, *np.percentile(piece, (random.uniform(0, 50), random.uniform(60, 100))))
    if chance(0.2):
        piece = piece + between(0.5, 3) * (piece - cv2.blur(piece, (3, 3)))
    if chance(0.3):
        piece = (piece - piece.min()) * between(20, 255) / (np.ptp(piece) + 1)
    if chance(0.15):
        noise = cv2.GaussianBlur(random.standard_normal(piece.shape, np.float32), (0, 0), between(0.3, 1.5))
        piece = piece + noise * (np.ptp(piece) + 10) * between(0.005, 0.2)
    if chance(0.15):
        # Air in a scan is a few counts of noise, cut off at zero.
        noise = cv2.GaussianBlur(random.standard_normal(piece.shape, np.float32), (0, 0), between(0.3, 1.5))
        floor = np.percentile(piece, random.uniform(5, 60))
        piece = np.maximum(piece + (noise / noise.std() - random.uniform(0, 2)) * between(0.5, 6), floor)
    for _ in range(pick((0, 0, 1, 2))):
        shape = clutter()
        piece = piece + shape * (piece.mean() + pick((1, -1)) * (np.ptp(piece) + 9) * between(0.1, 2) - piece)
    return piece.astype(np.float32)


def clutter():
    """Wires, tubes, rulers, holes, stents and outlines."""
    page, kind, width = np.zeros((SIDE, SIDE), np.uint8), random.integers(5), pick((1, 1, 2, 3, 5))
    start, step = (
        random.uniform(0, SIDE, 2),
        pick((np.array([1, 0]), np.array([0, 1]), random.normal(size=2))),
    )
    step = step / np.hypot(*step) * between(4, 24)
    points = (start + np.arange(-10, random.integers(-5, 12))[:, None] * step).astype(np.int32)
    if kind == 0:
        turns = np.cumsum(random.normal(0, between(0.03, 0.4), 60)) + random.uniform(0, 7)
        path = start + 3 * np.cumsum(np.stack([np.cos(turns), np.sin(turns)], 1), 0)
        cv2.polylines(page, [path.astype(np.int32)], False, 255, width, cv2.LINE_AA)
    elif kind == 1:
        tick = (step[::-1] * (1, -1) * between(0.2, 1.5)).astype(np.int32)
        cv2.polylines(page, [np.stack([point, point + tick]) for point in points], False, 255, pick((1, 2)))
        cv2.polylines(page, [points], False, pick((0, 255)))
    elif kind == 2:
        radius, fill = int(np.hypot(*step) * between(0.1, 0.45)), pick((-1, -1, 1))
        for point in points:
            cv2.circle(page, point.tolist(), radius, 255, fill, cv2.LINE_AA)
    elif kind == 3:
        cv2.rectangle(page, points[-1].tolist(), random.integers(0, SIDE, 2).tolist(), 255, pick((-1, 1, 2)))
    else:
        axes = random.integers(3, 70, 2).tolist()
        cv2.ellipse(page, points[-1].tolist(), axes, between(1, 180), 0, 360, 255, pick((-1, width)))
    return cv2.GaussianBlur(page.astype(np.float32) / 255, (0, 0), between(0.2, 1.2))


def beside_an_edge(grey, label):
    """Adds a strong edge just clear of any text, as of skin, a collimator or the frame."""
    turn = pick((0, np.pi / 2, np.pi, -np.pi / 2, *random.uniform(0, 7, 3)))
    rows, columns = np.indices(grey.shape, np.float32) - SIDE / 2
    depth = rows * np.cos(turn) + columns * np.sin(turn)
    depth -= depth[label > 0.3].max() + between(1, 12) - 1 if (label > 0.3).any() else 0
    if chance(0.3):
        return np.where(depth > 0, np.median(grey[(depth <= 0) & (depth > -3)].tolist() or 0), grey)
    ramp = np.clip(depth / between(0.5, 10), 0, 1)
    rough = 1 + (ramp < 1) * random.normal(0, between(0.01, 0.3), grey.shape)
    step = pick((1, -1)) * (np.ptp(grey) + 9) * between(1, 30)
    return grey + ramp * (step * rough + pick((0, 1)) * (grey.mean() - grey))


def mistakes(net, greys):
    """Pieces of the images, as they are, in which the network sees text that is not there."""
    found = []
    for grey, scale in itertools.product(greys, (1.5, 1, 0.5, 0.25)):
        if 64 <= len(grey) * scale <= 600:
            picture = views.framed(views.resized(grey, scale), *[(SIDE // 2, SIDE // 2)] * 2)
            with torch.no_grad():
                seen = cv2.blur(
                    net(torch.from_numpy(views.stroke_input(picture))[None]).sigmoid()[0, 0].numpy(), (3, 3)
                )
            row, column = np.unravel_index(seen.argmax(), seen.shape)
            top, left = np.clip(np.array([row, column]) * 4 - SIDE // 2, 0, np.array(picture.shape) - SIDE)
            if seen.max() > 0.3:
                found.append(picture[top : top + SIDE, left : left + SIDE])
    return found


def example(pyramids, hard, words):
    if hard and chance(0.25):
        grey = np.ascontiguousarray(np.rot90(pick(hard), random.integers(4))[:: pick((1, -1))])
    else:
        grey = scene(pyramids)
    label = np.zeros((SIDE, SIDE), np.float32)
    weight = np.ones_like(label)
    for _ in range(pick((0, 1, 1, 2, 2))):
        drawn = pick(words)
        centre = np.array(drawn.shape[::-1]) / 2
        matrix = cv2.getRotationMatrix2D(centre, pick((0, 0, 0, 90, 180, 270, *random.uniform(0, 360, 2))), 1)
        matrix[:, 2] = np.rint(matrix[:, 2] + random.uniform(8, SIDE - 8, 2) - centre)
        ink, box = (cv2.warpAffine(one, matrix, (SIDE, SIDE)) for one in (drawn, np.ones_like(drawn)))
        if (box * label).any() or not (under := grey[box > 0.5]).size:
            continue
        contrast = pick((1, -1)) * max(under.std() * between(2.5, 14), between(3, 30))
        if chance(0.15):
            ink = cv2.GaussianBlur(ink, (0, 0), between(0.4, 0.9)) * 1.2
        if chance(0.12):
            behind = pick((np.roll(ink, (1, 1), (0, 1)), cv2.dilate(box, np.ones((5, 5), np.uint8))))
            grey = grey + behind * (under.mean() - contrast / 3 - grey)
        grey = grey + ink * (contrast if chance(0.25) else under.mean() + contrast - grey)
        label = np.maximum(label, box)
        # A short name in small letters matters as much as a large one.
        weight = np.maximum(weight, box * np.clip(2500 / drawn.size, 1.5, 14))
    if chance(0.25):
        grey = beside_an_edge(grey, label)
    grey = np.rint(grey).astype(np.float32) * pick((1, -1))
    if chance(0.12) and np.ptp(grey) < 255:
        quality = [cv2.IMWRITE_JPEG_QUALITY, int(between(60, 95))]
        if not label.any() or grey[label > 0.5].std() > 8:
            coded = cv2.imencode(".jpg", (grey - grey.min()).astype(np.uint8), quality)[1]
            grey = cv2.imdecode(coded, 0).astype(np.float32)
    return views.stroke_input(grey), *(views.resized(one, 0.25)[None] for one in (label, weight))


def network():
    layers, before = [], 3
    for after, size, stride, spread in (
        (16, 4, 2, 1),
        (32, 4, 2, 1),
        (32, 3, 1, 1),
        (32, 3, 1, 2),
        (24, 3, 1, 4),
        (16, 3, 1, 2),
    ):
        layers += [torch.nn.Conv2d(before, after, size, stride, spread, spread), torch.nn.ReLU()]
        before = after
    return torch.nn.Sequential(*layers, torch.nn.Conv2d(before, 1, 1))


def load(net, path):
    """Takes over a saved network's weights. Those of a new input channel start at zero."""
    graph = onnx.load(path).graph
    saved = {one.name: torch.tensor(onnx.numpy_helper.to_array(one)) for one in graph.initializer}
    for layer, node in zip(net[::2], (node for node in graph.node if node.op_type == "Conv"), strict=True):
        weight, bias = (saved[name] for name in node.input[1:])
        layer.weight.data.zero_()[:, : weight.shape[1]] = weight
        layer.bias.data[:] = bias


def main(target):
    torch.manual_seed(1)
    torch.set_num_threads(1)
    cv2.setNumThreads(0)
    greys = [background(name)[0][part] for name, part in IMAGES]
    pyramids = [
        [views.resized(g, s) for s in (1, 1, 0.5, 0.25, 0.125) if max(g.shape) * s > 110] for g in greys
    ]
    words = [word() for _ in range(20_000)]
    net = network().to(memory_format=torch.channels_last)
    scans = [
        path
        for name, step in (("ct-head", 1), ("mr-t1", 3), ("ct-phantom", 6))
        for path in images_of(name)[::step]
    ]
    clean, hard = greys + [views.grey_of(source_of(path).image, 0) for path in scans], []
    if target.exists():
        load(net, target)
    optimizer = torch.optim.AdamW(net.parameters(), weight_decay=0.02)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 1e-3, total_steps=STEPS, pct_start=0.03)
    losses = []
    for step in range(1, STEPS + 1):
        if step % 1500 == 1 and target.exists():
            hard += mistakes(net, clean)
        batch = [example(pyramids, hard, words) for _ in range(BATCH)]
        inputs, labels, weights = (torch.from_numpy(np.stack(part)) for part in zip(*batch, strict=True))
        logits = net(inputs.contiguous(memory_format=torch.channels_last))
        errors = torch.nn.functional.binary_cross_entropy_with_logits(logits, labels, reduction="none")
        # The worst mistakes on anatomy count again, since each would send an image to a person.
        is_far = torch.nn.functional.max_pool2d(labels, 7, 1, 3) == 0
        loss = (errors * weights).mean() + 0.1 * errors[is_far].topk(50).values.mean()
        # So does the name that was seen least, since it would be released.
        seen = logits.masked_fill(labels < 0.5, -20).flatten(1).topk(4).values.mean(1)
        has_name = (labels >= 0.5).flatten(1).sum(1) >= 4
        loss = loss + 0.05 * (torch.nn.functional.softplus(2 - seen) * has_name).mean()
        optimizer.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(net.parameters(), 1)
        optimizer.step()
        schedule.step()
        losses.append(loss.item())
        if step % 250 == 0:
            print(step, round(float(np.mean(losses[-250:])), 4), flush=True)
            export(net, target)


def export(net, target):
    whole = torch.nn.Sequential(net, torch.nn.Sigmoid()).eval()
    shape = {"x": {2: "rows", 3: "columns"}}
    sample = (torch.zeros(1, 3, 64, 64),)
    torch.onnx.export(whole, sample, target, input_names=["x"], dynamic_axes=shape, dynamo=False)
    net.train()


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else models.STROKES_FILE)
