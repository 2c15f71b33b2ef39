"""Archives live for decades: what a release wrote, every later one reads. Never edit these bytes."""

import base64
import io

import numpy as np

from edgenode.dicom.packing import container

# A stored block, a Zstandard block, and an image block of each arrangement.
VERSION_1 = base64.b64decode(
    "RU5QSwG3EgAAAAAAAAYAAAAAAwAAAAMAAABV27MaAbQAAAAaAAAANgfRgQIABgAAjQAAAKafVYUCAAYAAM0AAAAE1ZDyAgADAAC8"
    "AAAA4QcfsAIAAwAArQAAAOEHH7ByYXcotS/9ILSNAABQZWRnZW5vZGUgZQEAJ1IFCQMAEAAaACi1L/1gAB+FAAAoAAD/wAADEADt"
    "99Fj9vfb/woLAkaCokUIBAEAfAFLKCTGR0HChIhig5lpgegYY3gAIAIA4ge0Z11hB31+oBJmqHBF5Z7qX6hJYeiGxCz8ihi6Teu9"
    "Qg9uNlHQgM7mmi8yhhNlpy3zmhBtjaXRvQzX/6xaadSEJS9LuDC4AQQBEAAcACi1L/1gAB+VAABI///AAP//////AgDoD3rMASz/"
    "CkMwElC0CAgEAQB0AksoMd08q5G4vSgoGCES0TuKeDEG58WYcXcRY4wRMYgx6gAiwwkwgLw1iFQSrzqRKkiWJa8BmNIAR4hHSLfU"
    "moPwIxVhh8dNlTTJo5R/gnYyo5EmMKsLJGoQfwA7ja32gCOMa5OLOMc4tIym+KnWpy4ofPS4faDoK8OJ2d0CcWuOU3Gjg9vdLUDS"
    "2h7r3kn+hGD4oHIHY/8o3KEDmQIAAhAAGgAotS/9ICCNAABI///AAP//////AgDAwBzAAv8KQ0AkCAQBAEQCSyg1xj7MChICEb2j"
    "iIoxToxx4sSYDyAK0MuYbdm0iiM9xsSC3yaa1eShp5+ohJpY8NvErxphpJmFWc7SU4zMCk0fMxPBeV7DuwK9Q64mVw5moTK0fuy0"
    "o/3b8+ELtmNQik5tVLxztliduNBNGcOIIp9O5vIsvJpuuubbdJtj0SWvZe/7EBhR6Ax0/PlbcSeuJgEDEAAWACi1L/0gIG0AACgA"
    "AP/AAAIAwIsCYAH/CsVAUNwICAQBABACSygy3YS9tlHh4LuCgpIQiSggdEgrxDDGmBfHMIYxBmcYwzmEPQAAlFCR8M8nbgL9crJV"
    "4+G2vacbZZbW+7IpwNqNAxhaNCzk3FEUCwnixXqywCGBnufsnGBoCVDzuE6VdJ7z/WN4Cb5HHdKDJttt5+hLflyEd4K0bxi11VCr"
    "oocjwNwB"
)


def test_version_1_is_read():
    ramp = np.arange(768) // 5 - 40
    images = b"".join(ramp.astype(kind).tobytes() for kind in ("<i2", ">u2", "u1", "i1"))
    assert container.open_packed(io.BytesIO(VERSION_1)).read() == b"raw" + b"edgenode " * 20 + images
