"""How a step says that it is not confident."""


class Withheld(Exception):
    """The object gets no copy. `reason` never quotes a value; a person may release what is `reviewable`."""

    def __init__(self, reason: str, *, reviewable: bool = False) -> None:
        super().__init__(reason)
        self.reason, self.reviewable = reason, reviewable
