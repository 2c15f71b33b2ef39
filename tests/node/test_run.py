import socket

from tests.support import inside, samples


def test_one_process_runs_a_folder_and_sigterm_stops_it_cleanly(network):
    node = network.node("clinic")
    second = node.cli("run", check=False)
    assert second.returncode == 1 and "already running" in second.stderr
    assert node.status()["running"]
    assert node.stop() == 0
    assert not node.status()["running"] and "Traceback" not in node.log()


def test_all_that_was_acknowledged_survives_kill_9(network):
    node = network.node("clinic")
    node.store(study := samples.study(20))
    node.kill()
    node.start()
    assert node.digests() == inside.held(node) == samples.digests(study)


def test_a_port_in_use_is_named_with_its_key(network):
    node = network.node("clinic", start=False)
    with socket.create_server(("127.0.0.1", node.sync_port)):
        result = node.cli("run", check=False)
    assert result.returncode == 1 and "sync.port" in result.stderr and "Traceback" not in result.stderr


def test_a_folder_is_never_initialised_twice_or_assumed(network):
    node = network.node("clinic", start=False)
    assert node.cli("init", "--name", "b", "--role", "clinic", check=False).returncode == 2
    node.folder = node.folder / "nothing"
    result = node.cli("status", check=False)
    assert result.returncode == 1 and "edgenode init" in result.stderr and not node.folder.exists()
