import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import Dataset

from edgenode.dicom import render
from edgenode.dicom.render import Window
from edgenode.model.errors import BadCall
from tests.dicom.corpus import FILES
from tests.dicom.handmade import image_of
from tests.support import needs, samples

RAMP = np.array([0, 1000, 1100, 2000], "<u2").tobytes()


def shown(window=None, index=0, **attributes):
    image = image_of(samples.instance(**{"rows": 2, "PixelData": RAMP, **attributes}))
    return np.asarray(render.render(image, index, window)).ravel().tolist()


def items(*contents):
    result = [Dataset() for _ in contents]
    for dataset, content in zip(result, contents, strict=True):
        dataset.update(content)
    return result


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("693_UNCR.dcm", ["+Wi", 1]),
        ("RG3_UNCR.dcm", ["+Wi", 1]),
        ("CT_small.dcm", ["+Wm"]),
        ("mlut_18.dcm", ["+Wm"]),
        ("vlut_04.dcm", ["+Wl", 1]),
        ("JPGExtended.dcm", ["+Wm"]),
        ("examples_palette.dcm", []),
        ("OBXXXX1A_expb.dcm", []),
        ("SC_ybr_full_422_uncompressed.dcm", []),
        ("SC_rgb_dcmtk_+eb+cy+n1.dcm", []),
        ("SC_rgb_dcmtk_+eb+cr.dcm", []),
        ("color-pl.dcm", []),
    ],
)
def test_a_picture_agrees_with_dcmtk(name, options, tmp_path):
    needs.run_dcmtk("dcmj2pnm", *options, FILES[name], tmp_path / "out.pnm")
    with Image.open(tmp_path / "out.pnm") as expected:
        difference = np.asarray(render.render(image_of(FILES[name])), int) - np.asarray(expected)
    assert np.abs(difference).max() <= 3


def test_a_segmented_palette_agrees_with_pydicom():
    dataset = pydicom.dcmread(FILES["gdcm-US-ALOKA-16.dcm"])
    expected = pydicom.pixels.apply_color_lut(dataset.pixel_array, dataset) >> 8
    for name in ("gdcm-US-ALOKA-16.dcm", "gdcm-US-ALOKA-16_big.dcm"):
        assert np.array_equal(render.render(image_of(FILES[name])), expected)


def test_the_window_applies_to_rescaled_values():
    ct = {"RescaleIntercept": -1000, "RescaleSlope": 1, "WindowCenter": 50, "WindowWidth": 201}
    assert shown(**ct) == [0, 64, 192, 255]
    assert shown(**ct, PhotometricInterpretation="MONOCHROME1") == [255, 191, 63, 0]
    assert shown(**ct, PhotometricInterpretation="MONOCHROME1", PresentationLUTShape="INVERSE") == [
        255,
        191,
        63,
        0,
    ]
    assert shown(Window(100, 400, "SIGMOID"), **ct) == [0, 69, 128, 255]
    assert shown(Window(100, 1), **ct) == [0, 0, 255, 255]


def test_without_a_usable_window_the_whole_range_shows():
    assert shown() == shown(WindowCenter=5, WindowWidth=0) == [0, 128, 140, 255]


def test_each_frame_of_an_enhanced_image_has_its_own_window():
    attributes = {
        "frames": 2,
        "PixelData": RAMP * 2,
        "SharedFunctionalGroupsSequence": items(
            {"PixelValueTransformationSequence": items({"RescaleIntercept": -1000, "RescaleSlope": 1})}
        ),
        "PerFrameFunctionalGroupsSequence": items(
            *(
                {"FrameVOILUTSequence": items({"WindowCenter": center, "WindowWidth": 2})}
                for center in (50, 500)
            )
        ),
    }
    assert [shown(index=index, **attributes) for index in (0, 1)] == [[0, 0, 255, 255], [0, 0, 0, 255]]


def test_fitting_keeps_the_proportions_within_a_limit():
    picture = Image.new("L", (200, 100))
    sizes = [render.fit(picture, *bounds).size for bounds in ((50, 50), (None, 200), (None, None))]
    assert sizes == [(50, 25), (400, 200), (200, 100)]
    with pytest.raises(BadCall):
        render.fit(picture, 100_000, 1)
