import click

from edgenode.cli import cli


def commands(group=cli, path="edgenode"):
    for name in group.list_commands(None):
        command = group.get_command(None, name)
        yield f"{path} {name}", command
        if isinstance(command, click.Group):
            yield from commands(command, f"{path} {name}")


def test_every_command_and_option_says_what_it_does():
    for path, command in commands():
        assert command.short_help and not command.short_help.endswith("..."), path
        for option in command.params:
            if isinstance(option, click.Option) and not option.hidden:
                assert option.help, f"{path} {option.opts[0]}"
