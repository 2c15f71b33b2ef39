"""Headers for an archive of any size, varied from the real CT and MR sets, and the same in every run."""

import hashlib
import random
from collections.abc import Iterator
from datetime import date, timedelta
from functools import cache
from itertools import count, islice

from edgenode.dicom import part10, streams
from edgenode.dicom.header import read_header
from edgenode.model.documents import new_document
from tests.support import shared
from tests.support.headers import EXPLICIT, item

SITES = ("north", "south", "east")
FAMILY = "Núñez García Okafor Silva Nguyen Haddad Kowalski Mbeki Larsen Quispe Rahman Tanaka Müller Diallo"
GIVEN = "Ana José Amina Chen Ivan Fatou Luis Mei Omar Priya Sofía Tomás Yusuf Zoë"
PARTS = ("HEAD", "NECK", "CHEST", "ABDOMEN", "PELVIS", "SPINE", "KNEE")
# Ten studies, whatever the size, have this tube voltage and this word, for the selective searches.
RARE_KVP, RARE_WORD, RARE_STUDIES = 83, "échinococcose", range(7, 307, 30)
MAX_SLICES = 15
"""With up to three series, a study averages 16 instances, so that 20,000 make over 1,000 patients."""


@cache
def real_series():
    found = []
    for name in ("ct-head", "ct-phantom", "mr-t1"):
        headers = []
        for path in shared.files(name):
            with path.open("rb") as file:
                located = part10.locate(file)
                headers.append(read_header(streams.tail(file, located.offset), located.syntax).json)
        images = [header for header in headers if "7FE00010" in header]
        found.append(sorted(images, key=lambda header: header["00200013"]["Value"]))
    return found


def headers(instances) -> Iterator[tuple[str, dict]]:
    """Each header with its site."""
    return islice((pair for number in count() for pair in _study(number)), instances)


def documents(instances):
    for site, header in headers(instances):
        digest = hashlib.sha256(header["00080018"]["Value"][0].encode()).hexdigest()
        fields = {
            "syntax": EXPLICIT,
            "header": header,
            "objects": [{"digest": digest, "size": 530_000}],
            "at": "2025-01-01T00:00:00Z",
            "source": {"via": "c-store", "aet": "SCANNER"},
        }
        yield new_document("instance", site, b"", f"{site}:{header['0020000D']['Value'][0]}", fields)


def _study(number):
    rng = random.Random(number)
    patient = number if rng.random() < 0.9 else rng.randrange(number + 1)
    person = random.Random(f"patient {patient}")
    rare = number in RARE_STUDIES
    day = f"{date(2015, 1, 1) + timedelta(rng.randrange(3650)):%Y%m%d}"
    hour, part, site = rng.randrange(7, 20), rng.choice(PARTS), SITES[patient % len(SITES)]
    real = real_series()[0 if rare else rng.randrange(3)]
    study = item(
        PatientName=f"{person.choice(FAMILY.split())}^{person.choice(GIVEN.split())}",
        PatientID=f"{person.randrange(10**9):09}",
        PatientBirthDate=f"{date(1930, 1, 1) + timedelta(person.randrange(30_000)):%Y%m%d}",
        PatientSex=person.choice("FM"),
        PatientWeight=rng.randrange(40, 120),
        ReferringPhysicianName=f"{rng.choice(FAMILY.split())}^{rng.choice(GIVEN.split())}",
        StudyInstanceUID=_uid(rng),
        FrameOfReferenceUID=_uid(rng),
        StudyDate=day,
        SeriesDate=day,
        AcquisitionDate=day,
        ContentDate=day,
        StudyTime=f"{hour:02}{rng.randrange(60):02}00",
        StudyID=str(number),
        AccessionNumber=f"A{number:08}",
        StudyDescription=f"{part} {rng.choice(('ROUTINE', 'CONTRAST', 'TRAUMA', 'FOLLOW UP'))}",
        BodyPartExamined=part,
        InstitutionName=f"{site} clinic",
        StationName=f"{site}{rng.randrange(2)}",
        SpecificCharacterSet="ISO_IR 192",
    )
    for series_number in range(1, rng.randint(1, 3) + 1):
        series = item(
            SeriesInstanceUID=_uid(rng),
            SeriesNumber=series_number,
            SeriesTime=f"{hour:02}{series_number:02}{rng.randrange(60):02}",
            SeriesDescription=f"{part} {rng.choice(('AX', 'COR', 'SAG'))}",
            SliceThickness=rng.choice((0.625, 1, 2.5, 5)),
        )
        if "00180060" in real[0]:
            series |= item(KVP=RARE_KVP if rare else rng.choice((100, 120, 140)))
        slices = rng.randint(1, MAX_SLICES)
        start, shift = rng.randrange(len(real) - slices), rng.uniform(-300, 300)
        for at, header in enumerate(real[start : start + slices], 1):
            position = [round(value + shift, 3) for value in header["00200032"]["Value"]]
            time = f"{hour:02}{series_number:02}{at:02}.{rng.randrange(1000):03}"
            own = item(
                SOPInstanceUID=_uid(rng),
                InstanceNumber=at,
                ImagePositionPatient=position,
                SliceLocation=position[2],
                ContentTime=time,
            )
            if rare and at == 1:
                own |= item(ImageComments=f"Suspicion d'{RARE_WORD} hépatique")
            yield site, dict(sorted((header | study | series | own).items()))


def _uid(rng):
    return f"2.25.{rng.getrandbits(124)}"
