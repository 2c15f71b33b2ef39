"""Real images with invented names drawn on them, in two sets that share no image, name or font.

It needs these Debian packages, each with fonts- before its name:
- for `TUNING`: breip dejavu-core dkg-handwriting freefont-ttf kristi liberation noto-core rufscript unifont
  wqy-microhei;
- for `HELD_OUT`: cantarell hosny-amiri humor-sans ipafont-mincho kacst-one lohit-beng-bengali lohit-deva
  nanum roboto-unhinted sil-abyssinica sil-ezra sil-padauk sil-scheherazade tlwg-garuda-ttf tlwg-purisa-ttf.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
import pydicom
from pydicom.data import get_testdata_file

from edgenode.deid.pixels.views import grey_of
from tests.deid.copies import source_of
from tests.deid.drawing import font, ink_of
from tests.support import shared

# An image is a file of pydicom-data, or a public data set and part of a file's name or a slice's number.
TRAINED_ON = [
    "RG1_UNCR.dcm",
    ("xray-ultrasound", "cr-hand"),
    ("ct-head", 4),
    ("ct-head", 12),
    ("vendor-files", "CT1_J2KR"),
    "MR2_UNCR.dcm",
    ("mr-t1", 90),
    ("xray-ultrasound", "us-echo"),
]
TUNING = {
    "images": [
        *TRAINED_ON,
        ("ct-phantom", 40),
        "693_UNCR.dcm",
        "MR-SIEMENS-DICOM-WithOverlays.dcm",
        ("vendor-files", "IM-0001-0001"),
    ],
    "names": {
        "LiberationSans-Regular LiberationSerif-Italic LiberationMono-Regular": "OKWARO^BEATRICE|Li Wei|Eze",
        "DejaVuSans DejaVuSerif DejaVuSansMono-Bold": "QUISPE ROSA|Jane Doe|WANG|Ковальчук Оксана|Ана Попа",
        "NotoSerif-Bold LiberationSansNarrow-Regular": "Nguyễn Thị Hoa|ИВАНОВ ПЁТР|Ελένη Παππά|j. mbeki 441",
        "Breip Kristi": "Amina Diallo|Ali|R. Gill|Paul Otieno",
        "DejaVuSans NotoSansArabic-Regular NotoNaskhArabic-Regular": "فاطمة الحسيني|علي حسن|مريم يوسف",
        "NotoSansDevanagari-Regular": "सुनीता शर्मा|राम",
        "NotoSansThai-Regular": "สมชาย ใจดี",
        "NotoSansBengali-Regular": "রহিমা খাতুন",
        "NotoSansEthiopic-Regular": "አበበ ከበደ",
        "NotoSansHebrew-Regular": "שרה כהן",
        "NotoSansTamil-Regular": "முருகன்",
        "wqy-microhei": "王秀英|李娜|김민준|佐藤 さくら",
        "FreeSans FreeSerifItalic FreeMonoBold": "MUTASA^TENDAI|Ito Ken|Obi|Lê Văn Tùng|s. okello 207",
        "FreeSerif FreeSansBoldOblique FreeMono": "СИДОРОВА АННА|Олег Ким|Νίκος Λάμπρου|José Peña",
        "dkg": "Grace Banda|Musa|T. Moyo",
        "NotoKufiArabic-Regular NotoNastaliqUrdu-Regular FreeSerif": "خالد إبراهيم|زينب أحمد",
        "NotoSansGujarati-Regular NotoSerifGujarati-Bold": "મીના પટેલ",
        "NotoSansSinhala-Regular NotoSerifSinhala-Regular": "නිමල් පෙරේරා",
        "NotoSansArmenian-Regular NotoSerifArmenian-Bold": "Անի Սարգսյան",
        "NotoSansLao-Regular NotoSerifLao-Regular": "ສົມພອນ",
        "NotoSansMalayalam-Regular": "ലീല നായർ",
        "NotoSerifEthiopic-Regular": "ትዕግስት ኃይሌ",
        "FreeSansBold FreeSerifBoldItalic FreeMonoOblique": "ADEYEMI^FOLAKE|Kim Su|Oka|Trần Bảo|a. phiri 93",
        "NotoSerifDisplay-Regular NotoSansDisplay-Italic": "ОРЛОВ ИЛЬЯ|Вера Цой|Μαρία Δήμου|Inés Muñoz",
        "Rufscript010 dkgIt": "Peter Tembo|Zola|N. Dube",
        "NotoKufiArabic-Bold NotoNastaliqUrdu-Bold FreeMono": "عائشة منصور|حمزة سعيد",
        "NotoSansGurmukhi-Regular NotoSerifGurmukhi-Bold": "ਹਰਜੀਤ ਕੌਰ",
        "NotoSansOriya-Regular": "ସୀତା ଦାସ",
        "NotoSerifTibetan-Regular": "བསྟན་འཛིན",
        "NotoSansNKo-Regular": "ߡߎߛߊ ߞߊ߲ߕߍ",
        "NotoSansSyriac-Regular": "ܡܪܝܡ ܝܘܣܦ",
        "NotoSerifHebrew-Regular": "דוד לוי",
        "wqy-microhei unifont": "刘志强|최지우|鈴木 はな",
    },
}
HELD_OUT = {
    "images": [
        "RG3_UNCR.dcm",
        ("xray-ultrasound", "cr-hip"),
        ("xray-ultrasound", "mg-rle"),
        ("vendor-files", "CT2_J2KR"),
        ("vendor-files", "CTImage.dcm"),
        ("vendor-files", "sample-dicom"),
        "bad_sequence.dcm",
        "J2K_pixelrep_mismatch.dcm",
        "color-px.dcm",
    ],
    "names": {
        "Roboto-Regular RobotoCondensed-BoldItalic Roboto-Thin": "NKEMELU^ADA|Wu Min|Uba|Phạm Thu|k. juma 58",
        "Cantarell-Regular Cantarell-Light Roboto-Italic": "ЛЕБЕДЕВ ОЛЕГ|Зоя Пак|Σοφία Ράπτη|Raúl Ibáñez",
        "Humor-Sans Purisa Purisa-Oblique": "Mary Zulu|Kofi|D. Sesay",
        "KacstOne Amiri-Regular Scheherazade-Regular": "سلمى عثمان|يحيى نور",
        "Lohit-Devanagari": "गीता यादव",
        "Lohit-Bengali": "করিম মিয়া",
        "Padauk-Regular": "မောင်အေး",
        "Garuda Purisa": "มาลี ทองคำ",
        "AbyssinicaSIL-Regular": "ሰላም ገብሬ",
        "SILEOT": "רחל מזרחי",
        "NanumGothic NanumMyeongjo": "박서연",
        "ipam": "山田 太郎|林 ゆき",
    },
}
SIZES = (10, 12, 14, 18, 24, 32, 48, 72)
CONTRASTS = (1, 0.5, 0.2, 0.08, 0.03)
"""Of the image's range. A name is drawn only where that is 4 standard deviations of what lies under it."""


class Case(NamedTuple):
    grey: np.ndarray
    ink: np.ndarray
    is_slice: bool
    label: str
    is_distinct: bool = True
    """Whether its strokes reach those 4 deviations. Thin ones cover only part of a pixel, and may not."""


@cache
def background(name):
    """The image as one channel of floats, and whether it is a slice of a scan."""
    if isinstance(name, str):
        path = get_testdata_file(name, download=False)
    elif isinstance(name[1], int):
        path = [p for p in shared.files(name[0]) if "Rows" in pydicom.dcmread(p)][name[1]]
    else:
        path = next(p for p in shared.files(name[0]) if name[1] in p.name)
    image = source_of(path).image
    return grey_of(image, 0), image.header["00080060"]["Value"][0] in ("CT", "MR")


def case(chosen, seed, *, plain):
    """One name on a plain part of an image, often at its edge, or over anatomy."""
    random = np.random.default_rng([seed, plain])

    def pick(options):
        return options[random.integers(len(options))]

    name = chosen["images"][seed % len(chosen["images"])]
    while True:
        grey, is_slice = background(name)
        # Radiographs come at their own size, and smaller. The scanned mammogram is too slow for its own.
        step = pick((1, 2, 3, 3)) + (max(grey.shape) > 4000) if max(grey.shape) > 1500 else 1
        grey = grey[::step, ::step]
        faces, texts = pick(list(chosen["names"].items()))
        face, text, size = pick(faces.split()), pick(texts.split("|")), pick(SIZES)
        angle, contrast = pick((0, 0, 0, 90, 180, 270, int(random.integers(360)))), pick(CONTRASTS)
        ink = ink_of(text, font(face, size), angle)
        if drawn := _drawn(grey, ink, contrast, plain, random):
            label = f"{name} 1/{step} {text} {face} {size}px {angle}° {contrast}"
            return Case(*drawn[:2], is_slice, label, drawn[2])
        if random.random() < 0.02:
            name = pick(chosen["images"])


def _drawn(grey, ink, contrast, plain, random):
    spare = np.subtract(grey.shape, ink.shape)
    low, high = np.percentile(grey[::4, ::4], (0.1, 99.99))
    for _ in range(20 if spare.min() > 0 else 0):
        top, left = (np.clip(random.uniform(-0.15, 1.15, 2), 0, 1) * spare).astype(int)
        place = np.s_[top : top + ink.shape[0], left : left + ink.shape[1]]
        under = grey[place]
        spread = under.std() / (high - low)
        if (spread < 0.01) != plain or contrast < 4 * spread:
            continue
        sign = 1 if under.mean() < (low + high) / 2 else -1
        result, whole = grey.copy(), np.zeros(grey.shape, np.float32)
        value = np.clip(under.mean() + sign * contrast * (high - low), low, high)
        result[place], whole[place] = np.rint(under * (1 - ink) + ink * value), ink
        reached = np.percentile(ink[ink > 0.1], 75) * abs(value - under.mean())
        return result, whole, reached >= 4 * under.std()
    return None


def is_readable(ink, boxes):
    """Whether over a twentieth of the ink is outside the masks."""
    left = ink > 0.3
    total = left.sum()
    for x, y, width, height in boxes:
        left[y : y + height, x : x + width] = False
    return left.sum() > total / 20


def is_touched(ink, boxes):
    return any((ink[y : y + height, x : x + width] > 0.3).any() for x, y, width, height in boxes)


def marked(name, text, chosen, seed, step=None):
    """A radiograph with a marker near a corner, as a technician's console puts it."""
    random = np.random.default_rng(seed)
    step = step or int(random.integers(1, 4))
    grey = background(name)[0][::step, ::step].copy()
    faces = next(iter(chosen["names"])).split()
    size, face = int(len(grey) / random.uniform(25, 50)), faces[random.integers(len(faces))]
    label, ink = ink_of(text, font(face, size)), np.zeros_like(grey)
    top, left = (np.subtract(grey.shape, label.shape) * abs(random.integers(0, 2, 2) - 0.04)).astype(int)
    ink[top : top + label.shape[0], left : left + label.shape[1]] = label
    value = grey.max() if grey[ink > 0].mean() < (grey.min() + grey.max()) / 2 else grey.min()
    return Case(
        np.rint(grey * (1 - ink) + ink * value), ink, False, f"{name} 1/{step} {text} {face} {size}px"
    )
