import hashlib
import io
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from edgenode.archive.checksums import PIECE_BYTES, Hasher
from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import Corrupt
from tests.support import harm, samples

NOISE = random.Random(0).randbytes(3 * PIECE_BYTES)
OFFSETS = st.integers(0, len(NOISE)) | st.sampled_from(range(0, len(NOISE) + 1, PIECE_BYTES))


@given(st.lists(OFFSETS, min_size=1, max_size=6).map(sorted))
def test_checksums_do_not_depend_on_how_the_bytes_came(cuts):
    hasher, data = Hasher(), NOISE[: cuts[-1]]
    for start, end in zip([0, *cuts], cuts, strict=False):
        hasher.update(data[start:end])
    digest, checksums = hasher.result()
    assert (digest, checksums.size) == (hashlib.sha256(data).hexdigest(), len(data))
    for number, start in enumerate(range(0, len(data), PIECE_BYTES)):
        assert checksums.fits(number, data[start : start + PIECE_BYTES])
        assert not checksums.fits(number, data[start + 1 : start + PIECE_BYTES])


@pytest.mark.parametrize("frames", [1, 5], ids=["one piece", "several"])
@pytest.mark.parametrize("harmed", ["flipped", "cut short"])
def test_damage_after_a_sound_read_is_never_served(tmp_path, frames, harmed):
    dataset = samples.instance(rows=512, frames=frames, noise=True)
    with LocalNode.create(tmp_path / "node", {"node": {"name": "clinic", "role": "clinic"}}) as local:
        blobs, (digest,) = local.archive.blobs, harm.fill(local.archive, [dataset])
        with blobs.open(digest) as stream:
            assert stream.read() == samples.dataset_bytes(dataset)
        if harmed == "flipped":
            harm.flip_object(local.archive, digest, 0.9)
        else:
            with next(local.folder.glob(f"objects/*/{digest}")).open("r+b") as file:
                file.truncate(file.seek(-2, io.SEEK_END))
        with pytest.raises(Corrupt), blobs.open(digest) as stream:
            stream.read()
    assert list(blobs.damage_reports) == [digest]
