"""How the kernels share out their work."""

import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import unrolled
from unrolled._native import threads as _threads
from unrolled._native.runtime import empty
from unrolled._utils import cores
from unrolled._utils.ambient import in_full_precision
from unrolled.imaging.kernels.cpu import tv_solver


@pytest.mark.parametrize(
    ("groups", "files", "limit"),
    [
        ("0::/", {"cpu.max": "150000 100000\n"}, 2),
        ("0::/a/b", {"a/cpu.max": "300000 100000", "a/b/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, math.inf),
        ("3:cpu,cpuacct:/x", {"cpu/cpu.cfs_quota_us": "50", "cpu/cpu.cfs_period_us": "100"}, 1),
        ("3:cpu:/\n0::/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "9"}, math.inf),
        ("nonsense", {}, math.inf),
    ],
)
def test_a_containers_limit_is_read(groups, files, limit, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.cpu_limit(str(tmp_path)) == limit


def test_a_containers_limit_holds_for_kernels_and_for_pytorch(threads, monkeypatch):
    threads(3)
    monkeypatch.setattr(cores, "cpu_limit", lambda: 1)
    used = _threads.in_parallel(lambda _: time.sleep(0.01) or threading.get_ident(), range(4))
    assert len(set(used)) == 1
    assert in_full_precision(torch.get_num_threads)() == 1 and torch.get_num_threads() == 3


@pytest.mark.skipif(_threads._openmp is None, reason="PyTorch has no GNU OpenMP here")
def test_pytorch_can_be_held_to_one_thread_while_kernels_and_other_callers_are_not(threads):
    threads(2)
    allowed = cores.thread_count()
    with cores.threads_for_kernels_alone(), ThreadPoolExecutor(1) as pool:
        assert (torch.get_num_threads(), cores.thread_count()) == (1, allowed)
        assert pool.submit(torch.get_num_threads).result() == 2
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("openmp", [True, False])
def test_a_free_thread_takes_the_work_of_one_that_is_held_up(openmp, threads, monkeypatch):
    threads(2)
    monkeypatch.setattr(cores, "cpu_limit", lambda: math.inf)
    if not openmp:
        monkeypatch.setattr(_threads, "_openmp", None)
    jobs, all_but_one = _threads.shares(100), threading.Barrier(2, timeout=60)

    def work(job):
        if job in (jobs[0], jobs[-1]):
            all_but_one.wait()
        return threading.get_ident()

    first, *others = _threads.in_parallel(work, jobs)
    assert len(others) > 2 and first not in others


@pytest.mark.skipif(_threads._openmp is None, reason="PyTorch has no GNU OpenMP here")
def test_the_idle_team_comes_with_repeated_losses_and_goes_again(monkeypatch):
    monkeypatch.setattr(_threads, "_COURTESY", 0.3)
    courtesy = _threads._Courtesy()
    for loss in (1.0, -0.01, 1.0):
        courtesy.note(loss)
    assert not courtesy.held.locked()
    courtesy.note(1.0)
    assert courtesy.until > 0 and courtesy.held.acquire(timeout=60)
    assert time.monotonic() >= courtesy.until


@pytest.mark.parametrize("count", [1, 3])
def test_kernels_use_as_many_threads_as_pytorch_may(count, threads, monkeypatch):
    threads(count)
    monkeypatch.setattr(cores, "cpu_limit", lambda: math.inf)
    sizes = set()
    monkeypatch.setattr(
        tv_solver,
        "in_parallel",
        lambda w, jobs: sizes.add(len(jobs)) or _threads.in_parallel(w, jobs),
    )
    unrolled.denoise_tv(torch.rand(300, 300), 0.05)
    assert sizes == {count}


@pytest.mark.parametrize("openmp", [True, False])
def test_an_error_in_a_thread_reaches_the_caller(openmp, monkeypatch):
    if not openmp:
        monkeypatch.setattr(_threads, "_openmp", None)
    assert _threads.in_parallel(lambda n: 6 // n, [1, 2, 3]) == [6, 3, 2]
    with pytest.raises(ZeroDivisionError):
        _threads.in_parallel(lambda n: 6 // n, [1, 0])


def smooth(image):
    return unrolled.denoise_tv(image, 0.1).x


@pytest.mark.slow
def test_calls_from_several_python_threads(threads):
    threads(2)
    images = torch.rand(4, 300, 300)
    with ThreadPoolExecutor(4) as pool:
        assert all(map(torch.equal, pool.map(smooth, images), map(smooth, images)))


@pytest.mark.slow
def test_calls_from_dataloader_workers_after_use_in_the_parent(threads):
    threads(2)
    images = list(torch.rand(3, 300, 300))
    expected = [smooth(image) for image in images]
    loader = torch.utils.data.DataLoader(
        images, None, num_workers=2, collate_fn=smooth, timeout=120
    )
    assert all(map(torch.equal, loader, expected))


def test_a_large_buffer_is_used_again_only_once_nothing_views_it():
    view = torch.from_numpy(empty(300_007, "f4")[5:]).fill_(1)
    place = view.data_ptr()
    empty(300_007, "f4").fill(2)
    assert (view == 1).all()
    del view
    assert torch.from_numpy(empty(300_007, "f4")[5:]).data_ptr() == place
