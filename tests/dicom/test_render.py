import numpy as np
import pydicom
import pytest
from PIL import Image
from pydicom import Dataset

from edgenode.dicom import render
from edgenode.dicom.render import Window
from edgenode.model.errors import BadCall
from tests.dicom.corpus import FILES
from tests.dicom.handmade import image_of, with_overlay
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


@pytest.mark.parametrize(("declared", "held"), [(16, 12), (16, 15), (12, 16), (16, 16), (12, 12), (8, 8)])
def test_a_voi_lut_fills_the_grey_scale_whatever_depth_it_declares(declared, held):
    table = (np.arange(2001) * ((1 << held) - 1) // 2000).astype("<u2")
    (lut,) = items({})
    lut.add_new("LUTDescriptor", "US", [2001, 0, declared])
    lut.add_new("LUTData", "OW", table.tobytes())
    assert shown(VOILUTSequence=[lut]) == pytest.approx([0, 127, 140, 255], abs=1)


def marked(dataset, index=0):
    return np.argwhere(np.asarray(render.picture(image_of(dataset), index)) > 127).tolist()


@pytest.mark.parametrize("origin", [(1, 1), (3, 2), (7, 7), (0, -1)])
def test_overlays_lie_where_dcmtk_puts_them(origin, tmp_path):
    dataset = with_overlay(np.tri(3, 5, 1, bool), origin)
    with_overlay(np.ones((1, 1), bool), (8, 1), 0x601E, dataset)
    (tmp_path / "in").write_bytes(samples.part10(dataset))
    needs.run_dcmtk("dcmj2pnm", "+Wi", 1, tmp_path / "in", tmp_path / "out.pnm")
    with Image.open(tmp_path / "out.pnm") as expected:
        assert marked(dataset) == np.argwhere(np.asarray(expected) > 127).tolist() != []


def test_each_frame_of_an_overlay_belongs_to_its_own_frame_of_the_image():
    dataset = with_overlay(np.eye(3, dtype=bool)[:2, None], frames=4, PixelData=bytes(512))
    dataset.add_new(0x60000015, "IS", 2)
    dataset.add_new(0x60000051, "US", 2)
    assert [marked(dataset, index) for index in range(4)] == [[], [[0, 0]], [[0, 1]], []]


def test_an_overlay_shows_from_an_unused_bit_and_on_white():
    pixels = np.zeros((8, 8), "<u2")
    pixels[2, 3] = 1 << 15
    dataset = with_overlay(np.zeros((8, 8), bool), PixelData=pixels.tobytes(), BitsStored=12, HighBit=11)
    del dataset[0x60003000]
    dataset[0x60000100].value, dataset[0x60000102].value = 16, 15
    assert marked(dataset) == [[2, 3]]
    dataset.PhotometricInterpretation = "MONOCHROME1"
    assert len(marked(dataset)) == 63


@pytest.mark.parametrize(
    ("attributes", "size"),
    [
        ({"PixelSpacing": [2, 1]}, (8, 16)),
        ({"PixelSpacing": None, "PixelAspectRatio": [2, 3]}, (12, 8)),
        ({"PixelSpacing": None, "ImagerPixelSpacing": [0.3, 0.1]}, (8, 24)),
        ({"PixelSpacing": [1, 1], "PixelAspectRatio": [4, 3]}, (8, 8)),
        ({"PixelSpacing": [0, 1]}, (8, 8)),
    ],
)
def test_pixels_that_are_not_square_are_shown_in_proportion(attributes, size):
    assert render.picture(image_of(samples.instance(rows=8, **attributes))).size == size
