from typing import Annotated, ClassVar

from msgspec import Meta

from edgenode.model.errors import BadSetting
from edgenode.settings.section import Port, Section

# PS3.5 6.2: up to 16 printable ASCII characters without a backslash. Outer spaces mean nothing.
AE_TITLE = r"[!-\[\]-~](?:[ -\[\]-~]{0,14}[!-\[\]-~])?"


class DicomSettings(Section, frozen=True):
    """The DICOM network services that modalities, viewers and other archives use."""

    table: ClassVar[str] = "dicom"

    aet: Annotated[
        str,
        Meta(
            pattern=rf"\A{AE_TITLE}\Z",
            description="This node's AE title: 1 to 16 ASCII characters, with no backslash.",
        ),
    ] = "EDGENODE"
    port: Annotated[Port, Meta(description="The port that devices connect to.")] = 11112
    registered_only: Annotated[
        bool,
        Meta(description="Take C-ECHO and C-STORE from registered devices only. Queries always need that."),
    ] = False
    max_associations: Annotated[
        int, Meta(ge=1, le=1000, description="The most open at once. Further callers must try again.")
    ] = 64
    idle_seconds: Annotated[
        int, Meta(ge=1, le=86400, description="An association that is silent for this long is aborted.")
    ] = 600
    max_instance_gb: Annotated[float, Meta(gt=0, description="A larger instance is refused.")] = 32
    commit_after_hub: Annotated[
        bool,
        Meta(description="Answer Storage Commitment only once a hub has confirmed a verified copy."),
    ] = False
    tls_port: Annotated[
        int, Meta(ge=0, le=65535, description="A second port, for DICOM over TLS; 0 is none.")
    ] = 0
    tls_certificate: Annotated[
        str, Meta(description="This node's certificate for DICOM over TLS: a PEM file, from this folder.")
    ] = ""
    tls_key: Annotated[str, Meta(description="Its private key: a PEM file without a password.")] = ""
    tls_trusted: Annotated[
        str, Meta(description="The certificates of devices, or of their authority: a PEM file.")
    ] = ""

    def __post_init__(self) -> None:
        if self.tls_port == self.port:
            raise BadSetting("`tls_port` must differ from `port`")
        for key in ("tls_certificate", "tls_key", "tls_trusted"):
            if self.tls_port and not getattr(self, key):
                raise BadSetting("`{key}` must name a file when `tls_port` is set", key=key)
