import pytest

from edgenode.archive.local_node import LocalNode
from edgenode.model.errors import BadCall
from edgenode.sync.trust.invitations import invite, read_invitation
from edgenode.sync.trust.peers import Scope


def test_an_invitation_survives_what_mail_and_chat_programs_do_to_it(tmp_path):
    with LocalNode.create(tmp_path / "hub", {"node": {"name": "hub", "role": "regional"}}) as local:
        text = invite(local, "clinic", Scope())
    wrapped = f"> {text[:40]}\r\n> {text[40:]}\n"
    for pasted in (f"`{text}`", f"```\n{text}\n```", f"“{text}”", f"E{text[1:]}.", f"<{text}>", wrapped):
        assert read_invitation(pasted) == read_invitation(text)
    with pytest.raises(BadCall, match="not a whole invitation"):
        read_invitation(text[:-9])
