"""Memory that runs short in any stage, in any library's words."""

import errno

import pytest
import torch

from tests.corpus.helpers import table
from tests.corpus.test_run import SMALL
from tfnmf.corpus import LocalRunner, separate
from tfnmf.errors import RunStopped

SHORTAGES = [
    torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 34.00 MiB"),
    RuntimeError("DefaultCPUAllocator: not enough memory: you tried to allocate 800 bytes."),
    RuntimeError("bad allocation"),
    MemoryError(),
    OSError(errno.ENOMEM, "Cannot allocate memory"),
]
OF_LIBRARIES = [
    RuntimeError("cuFFT error: CUFFT_INTERNAL_ERROR"),
    RuntimeError("CUDA error: CUBLAS_STATUS_NOT_INITIALIZED when calling `cublasCreate(handle)`"),
]


@pytest.fixture
def run_failing(music, out, monkeypatch):
    def run(name, errors):
        real = getattr(torch.fft, name)

        def failing(*arguments, **options):
            if errors:
                raise errors.pop()
            return real(*arguments, **options)

        monkeypatch.setattr(torch.fft, name, failing)
        runner = LocalRunner(device="cpu", workers=1)
        return separate(music / "00[01].wav", out, **SMALL, report=False, runner=runner)

    return run


@pytest.mark.parametrize("name", ["rfft", "irfft"])
@pytest.mark.parametrize("error", SHORTAGES + OF_LIBRARIES, ids=lambda error: repr(error)[:40])
def test_a_passing_shortage_costs_no_file(run_failing, out, monkeypatch, name, error):
    emptied = []
    monkeypatch.setattr(torch.cuda, "empty_cache", lambda: emptied.append(True))
    assert [row.status for row in run_failing(name, [error]).rows] == ["ok"] * 2
    assert [row["status"] for row in table(out / "index.csv")] == ["ok"] * 2
    assert len(list(out.glob("*/*.wav"))) == 4
    assert emptied


def test_a_lasting_shortage_fails_each_file_at_its_second_attempt(run_failing):
    errors = SHORTAGES[:1] * 9
    rows = run_failing("rfft", errors).rows
    assert [row.error[:24] for row in rows] == ["out of memory even alone"] * 2
    assert len(errors) == 9 - 4


def test_a_library_that_keeps_failing_is_no_fault_of_the_files(run_failing, out):
    with pytest.raises(RunStopped, match="CUFFT_INTERNAL_ERROR"):
        run_failing("rfft", OF_LIBRARIES[:1] * 9)
    assert table(out / "index.csv") == []
