import pytest

import ssm
from ssm._cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder; the name of a data set stands for its file."""
    monkeypatch.chdir(tmp_path)

    def call(command, status=0):
        words = [str(ssm.datasets.path(word)) if word in ssm.datasets.names() else word for word in command.split()]
        try:
            code = main(words)
        except SystemExit as stop:
            code = stop.code
        out, err = capsys.readouterr()
        assert code == status, err
        return out, "".join(line for line in err.splitlines(True) if "compiling" not in line)

    return call
