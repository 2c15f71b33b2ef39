"""The exception by which any step of de-identification withholds an object."""

from edgenode.model.message import Message, message


class Withheld(Exception):
    """The object gets no copy. The reason never quotes a value. A person may release what is `reviewable`."""

    def __init__(self, code: str, /, *, reviewable: bool = False, **arguments: object) -> None:
        self.message: Message = message(code, **arguments)
        self.reason, self.reviewable = str(self.message), reviewable
        super().__init__(self.reason)
