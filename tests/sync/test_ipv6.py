import socket

import pytest
import requests
from pynetdicom import AE

from tests.support import samples


def test_all_three_ports_work_over_ipv6(network):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("this machine has no IPv6 loopback")
    hub, clinic = (network.node(role, role, init=("--listen", "::1")) for role in ("regional", "clinic"))
    clinic.join(hub)
    image, scanner = samples.instance(), AE()
    scanner.add_requested_context(image.SOPClassUID, image.file_meta.TransferSyntaxUID)
    association = scanner.associate("::1", clinic.dicom_port)
    assert association.send_c_store(image).Status == 0
    association.release()
    hub.wait_until_holds(1)

    clinic.cli("device", "add", hub.aet, f"[::1]:{hub.dicom_port}")
    hub.cli("device", "add", clinic.aet, f"[::1]:{clinic.dicom_port}")
    assert "1 compared in full" in clinic.cli("verify", hub.aet).stdout
    with requests.Session() as session:
        session.trust_env, root = False, f"http://[::1]:{hub.http_port}/dicom-web"
        (study,) = session.get(f"{root}/studies", headers={"Authorization": f"Bearer {hub.token()}"}).json()
    assert study["00081190"]["Value"] == [f"{root}/studies/{image.StudyInstanceUID}"]
