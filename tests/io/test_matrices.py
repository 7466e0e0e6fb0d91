from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from unrolled.errors import InputError
from unrolled.io import matrices

VALUES = np.array([[1.5, -0.25, 3.0], [2e-3, 1200.0, -7.125]])
CLEAN = "1.5,-0.25,3\n2e-3,1200,-7.125\n"
SEMICOLONS = "1,5;-0,25;3\r\n2E-03;1200;-7,125\r\n"


def read(tmp_path, content, **options):
    (tmp_path / "a.CSV").write_bytes(content.encode() if isinstance(content, str) else content)
    return matrices.read(str(tmp_path / "a.CSV"), "", matrices.Options(**options))


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        CLEAN.replace(",", "\t").encode("utf-16"),
        CLEAN.replace(",", "  "),
        CLEAN.replace(",", " , ").replace("\n", "\r"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("1.5", "１．５"),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        SEMICOLONS.replace("1200", "1.200,00"),
        ("Größe;b;c\n" + SEMICOLONS).encode("cp1252"),
        "Run 3, made in 2024\n\nx1,x2,x3\n" + CLEAN,
        "Matrix A,,\n,,\n" + CLEAN.replace("\n", "\n,,\n\n"),
        '"1,5","-0,25","3"\n"0,002","1200","-7,125"\n',
        '1.5,-0.25,3\n0.002,"1,200.0",-7.125\n',
        ",0,1,2\n0,1.5,-0.25,3\n1,2e-3,1200,-7.125\n",
    ],
)
def test_csv_as_spreadsheets_save_it(tmp_path, content):
    assert np.array_equal(read(tmp_path, content), VALUES)


@pytest.mark.parametrize(
    ("content", "cause", "options", "expected"),
    [
        ("1,5\n-2,25\n", "decimal comma", {"decimal": ","}, [[1.5], [-2.25]]),
        ("1,5\n2,25\n", "decimal comma", {"decimal": "."}, [[1, 5], [2, 25]]),
        ("1.234;5\n7;2.500\n", "thousands", {"decimal": ","}, [[1234, 5], [7, 2500]]),
        ("0,1,2\n" + CLEAN, "column numbers", {"header": 1}, VALUES),
        ("0,1,2\n4,5,6\n7,8,9\n", "column numbers", {"header": 1}, [[4, 5, 6], [7, 8, 9]]),
        ("0\n0.5\n-1.5\n", "column numbers", {"header": 0}, [[0], [0.5], [-1.5]]),
    ],
)
def test_an_ambiguous_csv_names_the_cause_and_its_option(
    tmp_path, content, cause, options, expected
):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)
    assert np.array_equal(read(tmp_path, content, **options), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1.0,2,3\n4,5\n", "line 2 has 2"),
        ("1.0,,3\n4,5,6\n", "line 1: a value is missing"),
        ("1.0,oops,3\n4,5,6\n", "line 1: 'oops'"),
        ("NaN\n4.0\n", "line 1: 'NaN'"),
        ("#DIV/0!\n4.0\n", "line 1: '#DIV"),
        (CLEAN + "total,,9\n", "line 3: 'total'"),
        ("n/a\n4.0\n", "line 1: 'n/a'"),
        ("a,b,c\n1.0,2,\n3,4,\n", "line 2: a value is missing"),
        ("a,b\n", "no rows"),
        ("", "no rows"),
    ],
)
def test_a_broken_csv_names_the_line(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, content)


@pytest.mark.parametrize("suffix", matrices.SUFFIXES)
def test_what_is_written_reads_back(tmp_path, suffix):
    values = np.random.default_rng(0).standard_normal((3, 4))
    values = values.astype(np.complex64) if suffix == ".cfl" else values  # its only type
    matrices.write(tmp_path / f"x{suffix.upper()}", values)
    assert np.array_equal(matrices.read(str(tmp_path / f"x{suffix.upper()}")), values)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_one_of_several_arrays_is_picked_by_name(tmp_path, suffix):
    path, arrays = str(tmp_path / f"both{suffix}"), {"A": VALUES, "other": 2 * VALUES}
    scipy.io.savemat(path, arrays) if suffix == ".mat" else np.savez(path, **arrays)
    assert np.array_equal(matrices.read(path, "A"), VALUES)
    assert np.array_equal(matrices.read(path + ":other", "A"), 2 * VALUES)
    with pytest.raises(InputError, match="A, other; pick one"):
        matrices.read(path, "b")


def test_sparse_matrices(tmp_path):
    scipy.sparse.save_npz(tmp_path / "a.npz", scipy.sparse.csr_matrix(VALUES))
    scipy.io.savemat(tmp_path / "a.mat", {"A": scipy.sparse.csc_matrix(VALUES)})
    for name in ("a.npz", "a.mat"):
        assert np.array_equal(matrices.read(str(tmp_path / name)), VALUES)


def test_pickles_are_not_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([{}]))
    with pytest.raises(InputError, match="Object arrays"):
        matrices.read(str(tmp_path / "a.npy"))


def test_libsvm_gives_its_matrix_and_its_targets(tmp_path):
    path = tmp_path / "a.svm"
    path.write_text(
        "\ufeff# made up\r\n+1 3:0.5 1:2\r\n\r\n-1.5 qid:7 2:1e-1 # why\r\n0\r\n", "utf-8"
    )
    assert matrices.read(path, "A").tolist() == [[2, 0, 0.5], [0, 0.1, 0], [0, 0, 0]]
    assert matrices.read(f"{path}:b").tolist() == [1, -1.5, 0]
    for line in ("1 2:3 2:4", "1,2 1:1", "1 1:nan", "1 4", "1 -1:2"):
        path.write_text(f"1 0:1\n{line}")
        with pytest.raises(InputError, match="line 2"):
            matrices.read(path, "A")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["A.npz", "A.mat", "A.svm"])
def test_the_lasso_keeps_a_sparse_file_sparse(cli, name):
    size = 20_000  # too large to be dense
    scipy.sparse.save_npz("A.npz", scipy.sparse.identity(size, format="csr"))
    scipy.io.savemat("A.mat", {"A": scipy.sparse.identity(size, format="csc")})
    Path("A.svm").write_text("".join(f"0 {row + 1}:1\n" for row in range(size)))
    np.save("b.npy", 3 * (np.arange(size) == 7))
    cli("recover", name, "b.npy", "--weight", "1", "--device", "cpu", "-o", "x.npy")
    assert np.allclose(np.load("x.npy"), 2 * (np.arange(size) == 7))
    assert "--max-values" in cli("recover", name, "b.npy", "-o", "y.npy", status=2)
