import csv
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.ndimage
import torch
from PIL import Image
from support import close, gated, photograph, psnr, shake

import unrolled
from unrolled.imaging.modalities.registry import named
from unrolled.models import NetworkSpec, TaskSpec, build, save


def sparse_system(count=3):
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((100, 200)), np.zeros((count, 200))
    x[:, rng.choice(200, 12, replace=False)] = rng.standard_normal((count, 12))
    return A, x @ A.T, x


def test_recover_keeps_the_layout_of_b_in_every_format(cli):
    A, b, x = sparse_system()
    np.save("A.npy", A)
    np.save("one.npy", b[0])
    np.savetxt("rows.csv", b, delimiter=",", header="a title", comments="")
    scipy.io.savemat("both.mat", {"A": A, "b": b.T})
    cli("recover", "A.npy", "one.npy", "-o", "x.npy")
    cli("recover", "A.npy", "rows.csv", "-o", "x.csv")
    cli("recover", "both.mat", "both.mat", "-o", "x.mat")
    assert np.allclose(np.load("x.npy"), x[0], atol=1e-3)
    assert np.allclose(np.loadtxt("x.csv", delimiter=","), x, atol=1e-3)
    assert np.allclose(scipy.io.loadmat("x.mat")["x"], x.T, atol=1e-3)
    assert "--overwrite" in cli("recover", "A.npy", "one.npy", "-o", "x.npy", status=2)
    assert "200" in cli("recover", "A.npy", "x.npy", "-o", "y.npy", status=2)


def test_recover_with_a_weight_is_the_lasso(cli):
    np.save("A.npy", np.eye(2))
    np.save("B.npy", [[3.0, 0.5], [-2.0, 4.0]])
    words = "recover", "A.npy", "B.npy", "-o", "x.npy", "--weight", "1"
    assert "--vectors" in cli(*words, status=2)
    assert "gap" in cli(*words, "--vectors", "rows")
    assert np.allclose(np.load("x.npy"), [[2, 0], [-1, 3]], atol=1e-3)


def measured(task):
    """Writes the inputs; returns the clean image, the plain estimate, and the command's words."""
    clean, rng = photograph(size=32)[0].numpy(), np.random.default_rng(0)
    if task == "deblur":
        kernel = np.array([[0, 0, 0, 0, 0], [1, 2, 3, 2, 0], [0, 0, 1, 0, 0]])
        plain = scipy.ndimage.convolve(clean, kernel / kernel.sum())
        np.savetxt("kernel.csv", kernel, "%d", ",")
        np.save("in.npy", plain)
        return clean, plain, ["in.npy", "--kernel", "kernel.csv"]
    mask = rng.random(clean.shape) < 0.6
    mask[14:19, 14:19] = True
    Image.fromarray(mask).save("mask.png")
    if task == "inpaint":
        np.save("in.npy", np.where(mask, clean, 1))
        return clean, clean * mask, ["in.npy", "--mask", "mask.png"]
    samples = np.fft.fftshift(np.fft.fft2(clean, norm="ortho")) * mask
    np.save("in.npy", samples)
    plain = np.fft.ifft2(np.fft.ifftshift(samples), norm="ortho").real
    return clean, plain, ["in.npy", "--fourier-mask", "mask.png", "--centred"]


@pytest.mark.parametrize("task", ["deblur", "inpaint", "mri"])
def test_restore_by_tv_and_by_a_model(cli, task):
    clean, plain, words = measured(task)
    by_tv = "restore", *words, "-o", "tv.npy", "--weight", "0.001"
    assert "give one" in cli(*by_tv, "--sigma", "0.01", status=2)
    _, gap, _, iterations, *_ = cli(*by_tv).split()
    assert float(gap) <= 1e-4 and int(iterations) < 1500
    assert psnr(np.load("tv.npy"), clean) > psnr(plain, clean) + 4
    spec = NetworkSpec("relaxed_admm", {"step_size": 0.03}, depth=30)
    save(build(TaskSpec(task, weight=0.001), spec), "m.safetensors")
    cli("restore", *words, "-o", "model.npy", "--model", "m.safetensors")
    assert psnr(np.load("model.npy"), clean) > psnr(plain, clean) + 4
    assert "data=tv" in cli("restore", *words, "-o", "x.npy", "--model", "tv", status=2)


@pytest.mark.slow
def test_evaluate_scores_images_beside_tuned_baselines(cli):
    for folder, left in (("test", 180), ("tune", 260)):
        Path(folder).mkdir()
        np.save(f"{folder}/a.npy", photograph(size=40, left=left)[0].numpy())
    rows = json.loads(cli("evaluate", "test", "--model", "tv", "--tune-on", "tune", "--json"))
    assert rows["input"]["psnr"] == pytest.approx(20.17, abs=0.4)
    errors = [rows[name]["objective_error"] for name in ("model", "over-relaxed ADMM", "ADMM")]
    assert 0 < errors[0] < errors[1] < errors[2] < 0.02
    assert rows["model"]["ssim"] > rows["input"]["ssim"] and rows["model"]["milliseconds"] > 0
    assert "other images" in cli("evaluate", "test", "--tune-on", "test", status=2)


def test_evaluate_and_train_name_a_corrupt_file_do_the_rest_and_say_so_in_their_status(cli):
    Path("in").mkdir()
    np.save("in/good.npy", photograph(size=64)[0].numpy())
    Path("in/bad.png").write_text("not an image")
    printed = cli("evaluate", "in", "--no-baselines", status=1)
    assert "bad.png" in printed and "| model" in printed
    brief = "trainer.epochs=1", "trainer.steps_per_epoch=1", "data.patch=8", "summary=false"
    assert "bad.png" in cli("train", "data.root=in", "output=run", *brief, status=1)
    assert Path("run/model.safetensors").exists()


def test_evaluate_scores_sparse_recovery_beside_every_baseline(cli):
    task = TaskSpec("sparse", 0.03, snr=40.0, rows=30, columns=60, minimises_objective=False)
    save(build(task, NetworkSpec("admm", depth=8)), "m.safetensors")
    words = "--model", "m.safetensors", "--signals", "100", "--lista-steps", "60", "--json"
    nmse = {name: row["nmse"] for name, row in json.loads(cli("evaluate", *words)).items()}
    assert nmse["least squares on the true support"] == pytest.approx(-45, abs=2)
    assert nmse["ADMM"] < nmse["FISTA"] < nmse["ISTA"] and nmse["LISTA"] < nmse["FISTA"]
    assert nmse["over-relaxed ADMM"] < nmse["model"]


def fake_run(name, config, psnr=None):
    Path("runs", name).mkdir(parents=True)
    Path("runs", name, "config.yaml").write_text(json.dumps(config))
    if psnr is not None:
        Path("runs", name, "results.json").write_text(
            json.dumps({"test": {"learned": {"psnr": psnr}}})
        )


def test_a_key_in_a_reports_heading_stays_text(cli):
    for number in (0, 1):
        fake_run(str(number), {"=SUM(1)|<b>": number, "seed": 0}, 30)
    assert r"=SUM(1)\|\<b>" in cli("report", "runs")
    assert Path("runs/report.csv").read_text(encoding="utf-8-sig").startswith("'=SUM(1)")


def test_report_gives_mean_and_spread_lists_failures_and_keeps_text_as_text(cli):
    formula = "=1+$x^{|2$"
    for name, root, seed, value in [
        ("0", formula, 0, 27),
        ("1", formula, 1, 29),
        ("2", "5/255", 0, 30),
    ]:
        fake_run(name, {"data": {"root": root}, "seed": seed}, value)
    fake_run("@killed", {"seed": 0})
    fake_run("4", {"seed": 0})
    Path("runs/4/failure.txt").write_text("-the loss became nan")
    printed = cli("report", "runs")
    assert "28.00 ± 1.41" in printed and r"\|2" in printed and "4: -the loss became nan" in printed
    with Path("runs/report.csv").open(encoding="utf-8-sig") as file:
        rows = list(csv.DictReader(file))
    assert [row["data.root"] for row in rows[:2]] == [f"'{formula}", "'5/255"]
    assert (rows[0]["runs"], float(rows[0]["psnr_std"])) == ("2", pytest.approx(2**0.5))
    assert {row["failed_run"] for row in rows[2:]} == {"4", "'@killed"}
    assert "'-the loss became nan" in {row["reason"] for row in rows}
    assert Image.open("runs/report.png").width > 300


@pytest.mark.slow
def test_exported_programs_run_without_the_package_and_give_the_same_output(cli):
    filters = {"filters": 3, "filter_size": 3, "shrinkage": "spline", "levels": [0.02, 0.2, 2]}
    image, sigma, mask = torch.rand(3, 1, 20, 23), torch.full((3,), 0.1), torch.rand(20, 23) < 0.5
    np.save("kernel.npy", np.ones((3, 3)))
    cases = {
        "tv": (NetworkSpec(depth=1), (image, sigma)),
        "sparse": (NetworkSpec(depth=1, shrinkage="firm"), (torch.randn(5, 9), torch.randn(3, 5))),
        "deblur": (NetworkSpec("linearised_admm", depth=1, **filters), (image, sigma)),
        "inpaint": (
            NetworkSpec("linearised_admm", depth=1, **filters),
            (image * mask, sigma, mask),
        ),
    }
    expected = {}
    for task, (spec, inputs) in cases.items():
        model = shake(build(TaskSpec(task), spec)).requires_grad_(False)
        save(model, f"{task}.safetensors")
        kernel = ["--kernel", "kernel.npy"] * (task == "deblur")
        cli("export", f"{task}.safetensors", "-o", f"{task}.pt2", *kernel)
        pattern = {"deblur": torch.ones(3, 3) / 9, "inpaint": mask}.get(task)
        given = inputs if pattern is None else (inputs[0], named(task).operator(pattern), sigma)
        expected[task] = model(*given)
        close(unrolled.load(f"{task}.pt2")(*given), expected[task], 0)
    torch.save({task: inputs for task, (_, inputs) in cases.items()}, "inputs.pt")
    program = (
        "import sys, torch; sys.modules['unrolled'] = None\n"
        "given = torch.load('inputs.pt')\n"
        "run = lambda task: torch.export.load(task + '.pt2').module()(*given[task])\n"
        "torch.save({task: run(task) for task in given}, 'outputs.pt')"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
    for task, output in torch.load("outputs.pt").items():
        close(output, expected[task], 1e-4)


@pytest.mark.slow
def test_an_exported_program_moves_to_another_device(cli):
    save(model := gated(depth=1), "gate.safetensors")
    cli("export", "gate.safetensors", "-o", "gate.pt2")
    program, inputs = (
        torch.export.load("gate.pt2").module(),
        (torch.rand(2, 1, 20, 24), torch.ones(2) / 9),
    )
    close(program(*inputs), model(*inputs), 1e-4)
    assert program.to("meta")(*(x.to("meta") for x in inputs)).is_meta
