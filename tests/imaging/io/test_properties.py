"""Seeded round trips and seeded damage, over every format."""

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from unrolled.errors import InputError
from unrolled.imaging.io import images
from unrolled.io import matrices

ANY_TYPE = ["u1", "i1", "u2", "i2", "u4", "i4", "i8", "f4", "f8"]
# Each of these is read in a process of its own, so they get fewer cases.
CONTAINERS = (".h5", ".mat")


def drawn(random, shape, dtype):
    if np.dtype(dtype).kind == "f":
        return (random.normal(size=shape) * 10.0 ** random.integers(-20, 20)).astype(dtype)
    return random.integers(np.iinfo(dtype).min, np.iinfo(dtype).max, shape, dtype, endpoint=True)


@pytest.mark.parametrize(
    ("suffix", "types", "channels"),
    [
        (".tif", [*ANY_TYPE, "f2"], [1, 2, 3, 4]),
        (".png", ["u1", "u2"], [1, 3]),
        (".ppm", ["u1", "u2"], [1, 3]),
        (".webp", ["u1"], [3]),
        (".npy", ANY_TYPE, [1, 2, 3, 4]),
        (".h5", ANY_TYPE, [1, 2, 3, 4]),
    ],
)
def test_any_pages_survive_a_write_and_a_read(tmp_path, suffix, types, channels):
    random = np.random.default_rng(0)
    for _ in range(3 if suffix in CONTAINERS else 40):
        shape = (*random.integers(1, [4, 12, 12]), random.choice(channels))
        array = drawn(random, shape, random.choice(types))
        np.save(tmp_path / "a.npy", array)
        assert images.write(tmp_path / f"b{suffix}", images.read(tmp_path / "a.npy")) == []
        found = np.stack([page.pixels for page in images.read(tmp_path / f"b{suffix}").pages])
        assert found.dtype == array.dtype and np.array_equal(found, array)


@pytest.mark.parametrize("style", ["imagej", "ome", "shaped"])
def test_any_axes_of_a_tiff_survive(tmp_path, style):
    random = np.random.default_rng(0)
    for _ in range(30):
        leading = [axis for axis in "TZC" if random.random() < 0.6]
        axes = "".join(leading if style == "imagej" else random.permutation(leading)) + "YX"
        dtype = random.choice(["u1", "u2", "f4"] if style == "imagej" else ANY_TYPE[:6])
        array = drawn(random, random.integers(2, 6, len(axes)), dtype)
        options = {style: True, "photometric": "minisblack", "metadata": {"axes": axes}}
        tifffile.imwrite(tmp_path / "a.tif", array, **options)
        assert images.write(tmp_path / "b.tif", images.read(tmp_path / "a.tif")) == []
        with tifffile.TiffFile(tmp_path / "b.tif") as file:
            assert (file.series[0].axes, file.series[0].dtype) == (axes, array.dtype)
            assert np.array_equal(file.asarray(), array)


def damaged(path, count):
    """Rewrites the file `count` times, cut short or with a few bytes changed."""
    whole, random = np.frombuffer(path.read_bytes(), np.uint8), np.random.default_rng(0)
    for number in range(count):
        data = whole.copy()
        data[random.integers(min(len(data), 200 if number % 2 else 10**6), size=3)] = (
            random.integers(256, size=3)
        )
        path.write_bytes((data if number % 3 else whole[: random.integers(len(whole))]).tobytes())
        yield


def write_image(path, array):
    if path.stem in ("imagej", "ome"):
        tifffile.imwrite(path, array, **{path.stem: True})
    elif path.stem == "tiled":
        tifffile.imwrite(path, array, tile=(16, 16), compression="lzw")
    elif path.suffix == ".gif":
        Image.fromarray(array[0]).save(
            path, save_all=True, append_images=[Image.fromarray(array[1])]
        )
    else:
        np.save(path.with_name("whole.npy"), array.astype("u2") if path.stem == "deep" else array)
        images.write(path, images.read(path.with_name("whole.npy")))


@pytest.mark.filterwarnings("ignore")  # the parsers warn of much that they then refuse
@pytest.mark.parametrize(
    "name",
    [
        "a.tif",
        "imagej.tif",
        "ome.tif",
        "tiled.tif",
        "a.png",
        "deep.png",
        "a.jpg",
        "a.bmp",
        "a.webp",
        "a.gif",
        "a.ppm",
        "a.npy",
        "a.nii",
        "a.nii.gz",
        "a.h5",
        "a.mat",
    ],
)
def test_a_damaged_image_is_refused_or_valid(tmp_path, name):
    path, refused = tmp_path / name, 0
    write_image(path, drawn(np.random.default_rng(0), (2, 9, 10, 3), "u1"))
    for _ in damaged(path, 4 if path.suffix in CONTAINERS else 90):
        try:
            pages = images.read(path, max_pixels=10**6).pages
        except InputError as error:
            refused += str(path) in str(error)
        else:
            assert pages and all(page.pixels.ndim == 3 and page.pixels.size for page in pages)
    assert refused


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.csv", "a.npy", "a.npz", "sparse.npz", "sparse.mat", "a.h5"])
def test_a_damaged_matrix_is_refused_or_valid(tmp_path, name):
    path, refused, matrix = tmp_path / name, 0, np.random.default_rng(0).normal(size=(6, 5))
    if name == "sparse.npz":
        scipy.sparse.save_npz(path, scipy.sparse.csr_matrix(matrix), compressed=False)
    elif name == "sparse.mat":
        scipy.io.savemat(path, {"A": scipy.sparse.csc_matrix(matrix)})
    elif name == "a.h5":
        with h5py.File(path, "w") as file:
            file.create_dataset("A", data=matrix, compression="gzip")
    else:
        matrices.write(path, matrix)
    for _ in damaged(path, 4 if path.suffix in CONTAINERS else 90):
        try:
            found = matrices.read(path, options=matrices.Options(max_values=10**6))
        except InputError as error:
            refused += str(path) in str(error)
        else:
            assert found.size and np.isfinite(found).all()
    assert refused


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize(
    ("indices", "starts"), [([0, 3], [0, 1, 2, 2]), ([0, -1], [0, 1, 2, 2]), ([0, 1], [0, 2, 1, 2])]
)
def test_indices_that_do_not_fit_a_sparse_matrix_are_refused(tmp_path, layout, indices, starts):
    parts = {"shape": (3, 3), "data": [1.0, 2.0], "indices": indices, "indptr": starts}
    np.savez(tmp_path / "a.npz", format=layout.encode(), **parts)
    with pytest.raises(InputError, match="indices do not fit"):
        matrices.read(tmp_path / "a.npz")


@pytest.mark.parametrize("head", ["", "a,b,c\n", "A title\n\na,b,c\n"])
def test_a_long_csv_is_read_exactly_and_a_late_fault_is_named(tmp_path, head):
    matrix = np.random.default_rng(0).normal(size=(300, 3))
    text = head + "".join(",".join(map(repr, row)) + "\n" for row in matrix.tolist())
    (tmp_path / "a.csv").write_text(text)
    assert np.array_equal(matrices.read(tmp_path / "a.csv"), matrix)
    (tmp_path / "a.csv").write_text(text + "1,nan,3\n")
    with pytest.raises(InputError, match=f"line {len(text.splitlines()) + 1}: 'nan'"):
        matrices.read(tmp_path / "a.csv")
