"""The log lets an operator follow an image, and never holds a name."""

import logging
import re

from edgenode.model.errors import BadCall, loggable
from edgenode.node import logs
from tests.support import inside, samples, wait


def test_the_debug_log_follows_an_image_from_the_modality_to_the_hub_without_its_patient(network):
    debug = {"log": {"level": "debug"}}
    hub, clinic = network.node("hub", "regional", settings=debug), network.node("clinic", settings=debug)
    inside.connect(clinic, hub)
    image = samples.instance(PatientName="Zzyzx^Quentin", PatientID="ID-QZ-4471")
    clinic.store(image)
    (digest,) = samples.digests([image])
    wait.until(lambda: f"Object {digest} came from clinic" in hub.log())

    stored = re.search(
        rf"{image.SOPInstanceUID}' is stored as object {digest}.* Document: (\S+)\.", clinic.log()
    )
    wait.until(lambda: f"Document {stored[1]} was copied: push with hub" in clinic.log())
    assert f"Object {digest} was sent to hub" in clinic.log()
    assert f"Document {stored[1]} is indexed. Objects: {digest}" in hub.log()
    assert not re.search("Zzyzx|Quentin|QZ-4471", clinic.log() + hub.log())


def test_an_unforeseen_error_is_logged_without_its_text():
    error = ValueError("Zzyzx^Quentin")
    record = logging.LogRecord("edgenode", logging.ERROR, "", 0, "Failed: %s", (loggable(error),), None)
    record.exc_info = (ValueError, error, None)
    line = logs._Text().format(record)
    assert "Failed: ValueError" in line and "Zzyzx" not in line
    assert loggable(BadCall("Give a reason.")) == "Give a reason."
