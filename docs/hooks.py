"""Puts the commented settings file into the manual, so that the two cannot differ."""

from edgenode.settings.config import render


def on_page_markdown(markdown, **_):
    settings = render({"node": {"name": "clinic-a", "role": "clinic"}})
    return markdown.replace("<!-- edgenode.toml -->", f"```toml\n{settings}```")
