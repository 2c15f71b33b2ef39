"""What people and modalities do while the faults strike, and the record of what they were promised."""

import random
import threading
import time
from collections import deque
from dataclasses import dataclass

from edgenode.clinical import corrections
from edgenode.clinical.common import Actor
from edgenode.model.errors import EdgenodeError
from tests.campaign.world import CLINICS, HUBS, OTHER_PHYSICIAN, READ_PHYSICIAN
from tests.support import samples

PHYSICIANS = (READ_PHYSICIAN, OTHER_PHYSICIAN)
_RETRY_SECONDS = 0.3
_MAKING_SECONDS = 3


@dataclass(frozen=True)
class Sent:
    clinic: str
    study: str
    """The study's key."""
    dataset: object


class Workload:
    def __init__(self, world, seed, pause):
        self.sent = {}
        """By digest, every instance that a modality has made."""
        self.acknowledged = set()
        self.corrections = []
        """The node, study and id of each correction that no fault has destroyed."""
        self._world, self._seed, self._pause = world, seed, pause
        self._queues = {clinic: deque() for clinic in CLINICS}
        self._ended = threading.Event()
        self.keep_making()
        self._threads = [threading.Thread(target=self._modality, args=(c,), daemon=True) for c in CLINICS]
        for thread in self._threads:
            thread.start()

    def send_again(self, digests):
        for digest in digests:
            self._queues[self.sent[digest].clinic].append(digest)

    def correct(self, chance):
        """Changes a recent study's physician or patient, at its clinic or at a hub, whoever else just did."""
        recent = [self.sent[digest] for digest in list(self.sent)[-40:] if digest in self.acknowledged]
        if not recent:
            return
        sent = chance.choice(recent)
        name = chance.choice([sent.clinic, *HUBS])
        changes = chance.choice(
            [
                {"ReferringPhysicianName": chance.choice(PHYSICIANS)},
                {"PatientName": f"Mended^{chance.random():.4f}"},
            ]
        )
        try:
            with self._world.local(name) as local:
                id_ = corrections.correct(local, [sent.study], changes, Actor("campaign", "cli"), "A test")
        except EdgenodeError:  # The study is not there yet, or has that value already.
            return
        self.corrections.append((name, sent.study, id_))

    def keep_making(self):
        """New studies come for a few seconds more: without an end, each slow backup makes the next slower."""
        self._making_until = time.monotonic() + _MAKING_SECONDS

    def stop_making(self):
        self._making_until = 0

    def waiting(self):
        return sum(map(len, self._queues.values()))

    def close(self):
        self._ended.set()
        for thread in self._threads:
            thread.join()

    def _modality(self, clinic):
        """Like a real one, it keeps an instance and tries again until it is acknowledged."""
        chance, queue, node = (
            random.Random(f"{self._seed}:{clinic}"),
            self._queues[clinic],
            self._world.nodes[clinic],
        )
        while not self._ended.is_set():
            if not queue and time.monotonic() < self._making_until:
                queue.extend(self._new_study(clinic, chance))
            batch = [queue[at] for at in range(min(len(queue), 20))]
            datasets = [self.sent[digest].dataset for digest in batch]
            statuses = node.store(datasets, check=False, timeout=20) if batch else []
            for digest, status in zip(batch, statuses, strict=True):
                if status == 0:
                    self.acknowledged.add(digest)
                    queue.remove(digest)
            self._ended.wait(_RETRY_SECONDS if queue else self._pause)

    def _new_study(self, clinic, chance):
        study, series = samples.uid(chance.random()), samples.uid(chance.random())
        physician = chance.choice(PHYSICIANS)
        digests = []
        for number in range(chance.randint(1, 4)):
            is_large = chance.random() < 0.05
            dataset = samples.instance(
                rows=300 if is_large else 96,
                noise=is_large,
                StudyInstanceUID=study,
                SeriesInstanceUID=series,
                SOPInstanceUID=samples.uid(study, number),
                InstanceNumber=number + 1,
                PatientID=study[-12:],
                ReferringPhysicianName=physician,
            )
            digests.append(samples.digest(dataset))
            self.sent[digests[-1]] = Sent(clinic, f"{clinic}:{study}", dataset)
        return digests
