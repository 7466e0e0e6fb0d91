import os

import pytest
import torch

from unrolled.cli.main import main

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers share the cores between them
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"
if not torch.cuda.is_available():  # Triton reads this as it is imported
    os.environ["TRITON_INTERPRET"] = "1"


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def threads():
    """A function that sets PyTorch's thread count for this test only."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in an empty folder, checks its status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(*words, status=0):
        code = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert code == status, out + err
        if status == 2:
            assert err.strip().splitlines()[-1].startswith("error: ")
            assert "Traceback" not in err
        return out + err

    return run
