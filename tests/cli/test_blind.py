"""`denoise` and `evaluate` on noise that they are told nothing about."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from support import photograph, psnr

import unrolled
from unrolled.imaging.data import camera


def save(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pixels = (255 * image).round().clamp(0, 255).byte().movedim(0, -1).squeeze(-1).numpy()
    Image.fromarray(pixels).save(path)
    return pixels


def grainy(clean):
    return clean + 0.1 * camera.blurred(torch.randn_like(clean), 0.8)


def test_the_command_says_what_it_found_and_shows_what_it_removed(cli):
    clean = photograph("test/astronaut.png", 128)
    before = save("in.png", grainy(clean))
    assert "/255, correlated" in cli("denoise", "in.png", "-o", "out.png", "--compare", "all.png")
    after, panels = (np.array(Image.open(name)) for name in ("out.png", "all.png"))
    assert psnr(after / 255, clean.movedim(0, -1)) > psnr(before / 255, clean.movedim(0, -1)) + 3
    assert np.array_equal(panels[:, :128], before) and np.array_equal(panels[:, 136:264], after)
    removed = before.astype(float) - after
    assert np.corrcoef(panels[:, 272:].ravel(), removed.ravel())[0, 1] > 0.99
    cli("denoise", "in.png", "-o", "less.png", "--strength", "0.4")
    assert (before.astype(float) - Image.open("less.png")).std() < 0.8 * removed.std()


def test_a_folder_gets_a_folder_of_comparisons(cli):
    for name in ("in/a.png", "in/deeper/a.jpg"):
        save(name, grainy(photograph(size=32)))
    assert "must be a folder" in cli("denoise", "in", "-o", "out", "--compare", "c.png", status=2)
    cli("denoise", "in", "-o", "out", "--compare", "seen")
    assert sorted(map(str, Path("seen").rglob("*.*"))) == [
        "seen/a.png.png",
        "seen/deeper/a.jpg.png",
    ]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--compare out.png", "would write over"),
        ("--compare in.png --overwrite", "would write over"),
        ("--strength -1", "negative"),
        ("--strength 2 --weight 0.1", "leave out --strength"),
    ],
)
def test_mistakes_are_named(cli, words, cause):
    save("in.png", torch.rand(1, 9, 9))
    assert cause in cli("denoise", "in.png", "-o", "out.png", *words.split(), status=2)


@pytest.mark.parametrize(
    "names",
    [("a_real.png", "a_mean.png"), ("noisy/a.png", "clean/a.tif"), ("NOISY_1.png", "GT_1.png")],
)
def test_evaluate_scores_pairs(cli, names):
    clean = photograph(size=64)
    noisy, truth = (
        save(f"in/{name}", x) / 255 for name, x in zip(names, (grainy(clean), clean), strict=True)
    )
    rows = json.loads(cli("evaluate", "in", "--json", "--per-image", "--no-baselines"))
    ours = psnr(unrolled.denoise(noisy).clamp(0, 1), truth)
    assert rows["input"]["psnr"] == pytest.approx(psnr(noisy, truth), abs=1e-3)
    assert rows["model"]["gain"] == pytest.approx(ours - psnr(noisy, truth), abs=1e-2)
    assert len(rows["images"]) == 1
    save("in/b_real.png", clean)
    assert "no partner: b_real.png" in cli("evaluate", "in", status=2)


def test_evaluate_fits_a_truth_in_other_units_and_finds_the_best_sigma(cli):
    clean = 0.25 + 0.5 * photograph(size=64)
    save("in/a_noisy.png", clean + 0.05 * torch.randn_like(clean))
    save("in/a_clean.png", 1.8 * clean - 0.4)
    rows = json.loads(cli("evaluate", "in", "--json", "--fit-truth"))
    assert rows["input"]["psnr"] == pytest.approx(26, abs=0.3)
    assert rows["model at the best white σ"]["psnr"] == pytest.approx(
        rows["model"]["psnr"], abs=0.3
    )
    save("in/a_clean.png", clean[:, :50])
    assert "differ in size" in cli("evaluate", "in", status=2)


@pytest.mark.parametrize(
    ("words", "before"), [("white --sigma 0.1", 20), ("poisson --photons 50", 20), ("none", 100)]
)
def test_evaluate_adds_the_noise_that_is_asked_for(cli, words, before):
    save("in/a.png", torch.full((3, 64, 64), 0.5))
    rows = json.loads(cli("evaluate", "in", "--json", "--no-baselines", "--noise", *words.split()))
    assert rows["input"]["psnr"] == pytest.approx(before, abs=0.2) and rows["model"]["worst"] > 35
