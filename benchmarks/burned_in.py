"""Text in the pixels: how many drawn names are released, and how many harmless images wait for a person.

    python -m benchmarks.burned_in [PART...]    # names, markers, ultrasound, clean, speed; about 15 minutes

It reports on `drawn_names.HELD_OUT`. `EDGENODE_TUNING=1` uses the other set, on which thresholds are chosen.
`EDGENODE_NAMES` is how many names to draw on plain backgrounds.
"""

import itertools
import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import cv2
import numpy as np
import pydicom
from pydicom import uid
from pydicom.data import get_testdata_file

from benchmarks import drawn_names
from benchmarks.common import figure, run
from benchmarks.deid import images_of
from edgenode.deid import profile
from edgenode.deid.instance import Recipe, deidentify
from edgenode.deid.project import copier, ledger, projects
from edgenode.deid.withheld import Withheld
from tests.deid.copies import KEY, source_of
from tests.deid.project.harness import ADMIN, new_local_node, store
from tests.support import samples, shared

CHOSEN = drawn_names.TUNING if os.environ.get("EDGENODE_TUNING") else drawn_names.HELD_OUT
NAMES = int(os.environ.get("EDGENODE_NAMES", 1000))
FIRST_SEED = 40_000
"""Move this on when a run's misses have been used for tuning."""
MARKERS = ("R", "L", "PA ERECT", "AP SUPINE", "PORTABLE", "LAT", "R PA", "LEFT", "MOBILE AP", "Semi-erect")
ULTRASOUNDS = (
    *("US1_UNCR.dcm", "US1_J2KI.dcm", "OBXXXX1A.dcm", "color-pl.dcm", "color3d_jpeg_baseline.dcm"),
    *("gdcm-US-ALOKA-16.dcm", "JPGLosslessP14SV1_1s_1f_8b.dcm", "examples_palette.dcm"),
    *("examples_rgb_color.dcm", "examples_ybr_color.dcm"),
)


def masks_of(original, **recipe):
    """The automatic masks of the copy, or None if it is withheld."""
    try:
        return deidentify(source_of(original), Recipe(profile.load(), KEY, "clinic", **recipe)).found
    except Withheld:
        return None


def as_instance(case):
    """The picture in a header that gives no hint of its text."""
    kind = {} if case.is_slice else {"Modality": "CR", "SOPClassUID": uid.ComputedRadiographyImageStorage}
    pixels = (case.grey - case.grey.min()).astype("<u2")
    return samples.instance(rows=len(pixels), columns=pixels.shape[1], PixelData=pixels.tobytes(), **kind)


def draw_name(seed, *, plain):
    """Draws one name, and returns what to count for it."""
    case = drawn_names.case(CHOSEN, seed, plain=plain)
    masks, kind = masks_of(as_instance(case)), "distinct" if case.is_distinct else "fainter"
    if masks is None:
        return kind, "withheld"
    if drawn_names.is_readable(case.ink, masks):
        print(f"  released, {kind}: {seed} {case.label}", flush=True)
        return kind, f"{kind} released"
    return (kind,)


def names(_):
    for plain, count in ((True, NAMES), (False, NAMES // 5)):
        tally, seeds = Counter(), itertools.count(FIRST_SEED)
        with ProcessPoolExecutor() as pool:
            while missing := count - tally["distinct"]:
                for counted in pool.map(partial(draw_name, plain=plain), itertools.islice(seeds, missing)):
                    tally.update(counted)
        place = "on a plain background" if plain else "over anatomy"
        limit = 0 if plain else count // 20
        figure(f"{count} names {place}: released readable", tally["distinct released"], at_most=limit)
        figure(f"{tally['fainter']} more, with fainter strokes: released", tally["fainter released"])
        figure("of all these, sent to a person", tally["withheld"])


def markers(_):
    radiographs = [name for name in CHOSEN["images"] if max(drawn_names.background(name)[0].shape) > 1500]
    released = kept = 0
    for seed in range(FIRST_SEED, FIRST_SEED + (count := 60)):
        case = drawn_names.marked(
            radiographs[seed % len(radiographs)], MARKERS[seed % len(MARKERS)], CHOSEN, seed
        )
        masks = masks_of(as_instance(case))
        released += masks is not None
        if masks is not None and not drawn_names.is_touched(case.ink, masks):
            kept += 1
        else:
            print(f"  {'withheld' if masks is None else 'masked'}: {seed} {case.label}", flush=True)
    figure(f"{count} radiographs with only a marker: released", released, at_least=0.95 * count)
    figure(f"{count} radiographs with only a marker: marker kept", kept)


def real_ultrasounds():
    found = [*shared.files("vendor-files"), *shared.files("xray-ultrasound")]
    named = ("US-YBR_FULL_422-EVRLE.dcm", "no-pixel-spacing.dcm", "us-echo-jpeg.dcm")
    return [get_testdata_file(name, download=False) for name in ULTRASOUNDS] + [
        next(path for path in found if path.name == name) for name in named
    ]


def ultrasound(_):
    paths = real_ultrasounds()
    released = sum(masks_of(path, auto_mask=True) is not None for path in paths)
    figure(f"{len(paths)} real ultrasounds: released", released, at_least=0.8 * len(paths))


def clean(_):
    scans = {name: images_of(name) for name in ("ct-phantom", "ct-head", "mr-t1")}
    unseen = (drawn_names.background(name) for name in CHOSEN["images"])
    scans["other scanners"] = [
        as_instance(drawn_names.Case(g, None, True, "")) for g, is_slice in unseen if is_slice
    ]
    for name, images in scans.items():
        outcomes = [masks_of(image) for image in images]
        figure(
            f"{name}, {len(outcomes)} clean slices: masked or withheld",
            sum(one != [] for one in outcomes),
            at_most=0,
        )


def speed(scratch):
    """CPU time of a whole project, from the stored original to the stored copy."""
    slices = [pydicom.dcmread(path) for path in (*images_of("ct-head"), *images_of("ct-phantom"))]
    scan = []
    for number in range(300):
        one = pydicom.dcmread(slices[number % len(slices)].filename)
        one.SOPInstanceUID = samples.uid()
        scan.append(one)
    chest = pydicom.dcmread(get_testdata_file("RG1_UNCR.dcm", download=False))
    named = as_instance(drawn_names.marked("RG1_UNCR.dcm", "Somebody Else", CHOSEN, 0, step=1))
    case = drawn_names.marked(("xray-ultrasound", "cr-hip"), "Somebody Else", CHOSEN, 0, step=1)
    large = as_instance(case._replace(grey=cv2.resize(case.grey, (3000, 3000))))
    jobs = {
        "a chest radiograph": ([chest], 3),
        "the same with a name": ([named], 3),
        "a radiograph of 3,000 by 3,000, with a name": ([large], 3),
        "a 300-slice CT": (scan, 30),
    }
    masks_of(samples.instance(rows=64, Modality="CR"))  # Loads the networks.
    for number, (name, (datasets, limit)) in enumerate(jobs.items()):
        with new_local_node(scratch, f"node-{number}") as local:
            store(local, datasets)
            projects.create(local, "p", by=ADMIN)
            began = time.process_time()
            copier.update(local, "p")
            figure(f"CPU for {name}", time.process_time() - began, "s", at_most=limit)
            assert ledger.counts(local, "p").released == len(datasets)


def main(scratch):
    warnings.simplefilter("ignore")
    np.seterr(all="ignore")
    for part in (names, markers, ultrasound, clean, speed):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(scratch)


if __name__ == "__main__":
    run(main)
