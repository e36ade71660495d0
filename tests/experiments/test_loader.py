import gzip
import io
import pickle
import re

import h5py
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.sparse
from safetensors.numpy import save_file
from sklearn.datasets import dump_svmlight_file

from experiments import SCRIPTS_ON_DATA
from experiments.harness.loader import DataError, load
from tests.helpers import run_python

A = np.array([[1.0, 0, 2], [0, 3, 4], [5, 6, 0], [7, 0, 1]])
B = np.array([4.0, 3, 2, 1])
RELEASED_DIGEST = "20b132aa5d8fee1b9133d0b17559371c15b9ff669a24cbb4c310388cefeec8d5"  # Of A.
HEADER = "%%MatrixMarket matrix coordinate real general\n"


def npy(path, A):
    with path.open("wb") as file:
        np.save(file, A)


def npz(path, A=None, **arrays):
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays, **({} if A is None else {"A": A}))


def hdf5(path, A=None, **arrays):
    with h5py.File(path, "w") as file:
        for name, array in (arrays | ({} if A is None else {"A": A})).items():
            file[name] = array


def tensors(path, A=None, **arrays):
    save_file(arrays | ({} if A is None else {"A": np.ascontiguousarray(A)}), path)


def market(path, A):
    with path.open("wb") as file:
        scipy.io.mmwrite(file, A)


def sparse_market(path, A):
    text = io.BytesIO()
    scipy.io.mmwrite(text, scipy.sparse.coo_array(A))
    path.write_bytes(gzip.compress(text.getvalue()))


def sparse_npz(path, A):
    with path.open("wb") as file:
        scipy.sparse.save_npz(file, A if scipy.sparse.issparse(A) else scipy.sparse.csc_array(A))


WRITERS = [npy, npz, hdf5, tensors, market, sparse_market, sparse_npz]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my data"


def refusal(source, **options):
    with pytest.raises(DataError) as caught:
        load(str(source), **options)
    assert str(caught.value).startswith(f"{source}: ") and "\n" not in str(caught.value)
    return str(caught.value)


@pytest.mark.parametrize("write", WRITERS)
def test_every_format_gives_the_matrix_or_its_last_column_and_notices_a_cut(path, write):
    write(path, A)
    np.testing.assert_array_equal(load(str(path)).dense(), A)
    data = load(str(path), right_side=True)
    np.testing.assert_array_equal(np.column_stack(data.system()), A)
    assert "last column" in str(data)
    content = path.read_bytes()
    for size in (0, 5, 12, len(content) // 2, len(content) - 9):
        path.write_bytes(content[:size])
        refusal(path)


@pytest.mark.parametrize("write", [npy, npz, hdf5])
@pytest.mark.parametrize("dtype", [">f8", "<f2", ">i2", "u1", ">u8", "g", ">c8", "?"])
def test_dtypes_byte_orders_and_column_order(path, write, dtype):
    write(path, stored := np.asfortranarray(A.astype(dtype)))
    found = load(str(path)).A
    np.testing.assert_array_equal(found, stored)
    assert found.dtype in (float, complex) and found.flags.c_contiguous


@pytest.mark.parametrize(
    ("write", "dtype"), [(npy, "bfloat16"), (tensors, "bfloat16"), (tensors, "float8_e4m3fn")]
)
def test_the_floats_of_machine_learning(path, write, dtype):
    write(path, A.astype(getattr(jnp, dtype)))
    np.testing.assert_array_equal(load(str(path)).A, A)


@pytest.mark.parametrize(("value", "total"), [(np.int8(100), 200), (np.True_, 1)])
def test_repeated_sparse_entries(path, value, total):
    sparse_npz(path, scipy.sparse.coo_array((np.full(2, value), ([0, 0], [1, 1])), (1, 2)))
    assert load(str(path)).dense().tolist() == [[0, total]]


@pytest.mark.parametrize("write", [npz, hdf5, tensors])
def test_names(path, write):
    write(path, **{"train/X:0": A, "train/b": B, "test/X": 2 * A, "b": 2 * B[:, None]})
    assert "pick one with FILE:NAME" in refusal(path)
    assert "'test/X'" in refusal(f"{path}:X")
    for name, factor in (("train/X:0", 1), ("/test/X", 2)):
        data = load(f"{path}:{name}", right_side=True)
        np.testing.assert_array_equal(np.column_stack(data.system()), factor * np.c_[A, B])
        assert "the array" in str(data)
    write(path, X=A, labels=B)
    assert load(str(path)).source == f"{path}:X"


def test_a_sparse_matrix_with_b_added_to_its_file(path):
    sparse_npz(path, A)
    with np.load(path) as file:
        parts = dict(file)
    npz(path, b=B, **parts)
    np.testing.assert_array_equal(np.c_[load(str(path), right_side=True).system()], np.c_[A, B])


def test_matlab_stores_the_transpose(path):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("M", data=A.T).attrs["MATLAB_class"] = "double"
    np.testing.assert_array_equal(load(str(path)).A, A)


def test_the_digest_follows_the_values_and_not_the_file(path):
    def digest(write, *args, **arrays):
        write(path, *args, **arrays)
        return load(str(path), right_side=True).digest()

    first = digest(npz, A, b=B)
    assert first == digest(hdf5, A.astype(">i4"), b=B) == digest(npy, np.c_[A, B])
    assert len({first, digest(npz, A, b=-B), digest(npz, A[::-1], b=B), digest(npz, A)}) == 4


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({}, "no arrays"),
        ({"A": B}, "must be a matrix"),
        ({"A": np.ones((0, 3))}, "must be a matrix"),
        ({"A": A, "b": B[1:]}, "must have shape (4,)"),
        ({"A": A, "b": B * np.nan}, "has 4 NaN"),
        ({"A": A[:, :1]}, "only one column"),
        ({"A": np.array([["1"]])}, "not numbers"),
        ({"A": A.astype("m8[s]")}, "not numbers"),
        ({"A": np.zeros((2, 2), "f4,f4")}, "not numbers"),
    ],
)
def test_arrays_that_will_not_do(path, arrays, cause):
    npz(path, **arrays)
    assert cause in refusal(path, right_side=True)


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("It was unpickled.",)


def test_nothing_is_unpickled(path):
    for write in (npy, npz, lambda path, objects: path.write_bytes(pickle.dumps(objects))):
        write(path, np.array([[Unpickled()]]))
        assert "pickle" in refusal(path)


def test_files_that_are_not_there_or_not_ours(path):
    assert refusal(path).endswith("no such file") and "folder" in refusal(path.parent)
    path.write_bytes(bytes(range(200)) * 9)
    assert "safetensors, Matrix Market or LIBSVM" in refusal(path)
    npy(path, A)
    assert "leave out ':A'" in refusal(f"{path}:A")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "latin-1"])
def test_matrix_market_as_people_write_it(path, encoding):
    text = f"{HEADER.upper()}% Größe\n\n 2 2 3 \n1 1 1.5D+03\n\n 2\t1 +.5 \n% end\n2 2 -2e-1 "
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load(str(path)).dense().tolist() == [[1500, 0], [0.5, -0.2]]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (f"{HEADER}1 1 1\n1 1 1,5\n", "line 3 is '1 1 1,5'"),
        (f"{HEADER}1 1 1\n1 1 1 500\n", "should be INDEX INDEX NUMBER"),
        (f"{HEADER.replace('real', 'integer')}1 1 1\n1 1 1.5\n", "INTEGER"),
        (f"{HEADER}1 1 1\n2 1 1\n", "out of bounds"),
        ("%%MatrixMarket matrix array real symmetric\n2 2\n1\n2\n", "truncated"),
    ],
)
def test_matrix_market_that_would_be_misread(path, text, cause):
    path.write_text(text)
    assert cause in refusal(path)


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}], ids=str)
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csc_array])
def test_older_matlab_files(path, options, kind):
    with path.open("wb") as file:
        scipy.io.savemat(file, {"X": kind(A), "y": B, "note": "text", "n": 4}, **options)
    data = load(str(path), right_side=True, target="y")
    np.testing.assert_array_equal(np.c_[data.system()], np.c_[A, B])
    path.write_bytes(path.read_bytes()[: 60 if options.get("format") else 190])
    refusal(path)


def test_a_matlab_struct(path):
    with path.open("wb") as file:
        scipy.io.savemat(file, {"train": {"X": A, "b": B, "name": "text"}})
    np.testing.assert_array_equal(np.c_[load(str(path), right_side=True).system()], np.c_[A, B])


def test_sparse_and_complex_matrices_of_matlab_7_3(path):
    M = scipy.sparse.csc_array(A)
    with h5py.File(path, "w", userblock_size=512) as file:
        group = file.create_group("S")
        group.attrs["MATLAB_sparse"] = np.uint64(len(A))
        group["ir"], group["jc"] = np.uint64(M.indices), np.uint64(M.indptr)
        group["data"] = np.rec.fromarrays([M.data, -M.data], names="real,imag")
        file.create_dataset("y", data=B[None]).attrs["MATLAB_class"] = "double"
    np.testing.assert_array_equal(load(str(path)).dense(), A * (1 - 1j))
    with h5py.File(path, "a") as file:
        file["D"] = 2 * A
    np.testing.assert_array_equal(load(str(path)).A, 2 * A)


@pytest.mark.parametrize("zero_based", [True, False])
def test_the_labels_of_libsvm_are_b(path, zero_based):
    text = io.BytesIO()
    dump_svmlight_file(A, B, text, zero_based=zero_based, comment="made here", query_id=[1] * 4)
    path.write_bytes(gzip.compress(text.getvalue().decode().replace("\n", "\r\n").encode("utf-16")))
    np.testing.assert_array_equal(np.c_[load(str(path), right_side=True).system()], np.c_[A, B])
    path.write_text("1 1:2 2:3\n0 1:1,5\n")
    assert "line 2 is '0 1:1,5'" in refusal(path)
    path.write_text("1 1:2 2:3\n0 2:nan\n")
    assert "row 2, column 2" in refusal(path)


def test_images_become_rows(path):
    npy(path, images := np.arange(120, dtype=np.uint8).reshape(5, 4, 2, 3))
    np.testing.assert_array_equal(load(str(path)).A, images.reshape(5, 24))
    npy(path, np.where(images == 30, np.nan, images))
    assert "row 2, column 7" in refusal(path)


def test_an_unused_vector_is_pointed_out_and_can_be_the_target(path):
    npz(path, X=A, y=B)
    data = load(str(path), right_side=True)
    assert "pass --target y" in str(data) and data.digest() == RELEASED_DIGEST
    data = load(str(path), right_side=True, target="y")
    np.testing.assert_array_equal(np.c_[data.system()], np.c_[A, B])
    assert "no array or column is named 'z'" in refusal(path, target="z")


def test_the_size_is_checked_before_reading(path):
    shape = (2**17, 2**17)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f8", "fortran_order": False, "shape": shape}
        )
    assert "the limit is" in refusal(path)
    with h5py.File(path, "w") as file:
        file.create_dataset("A", shape, "f8", chunks=True)
    assert "the limit is" in refusal(path)
    path.write_text(f"{HEADER}{2**40} 1 1\n1 1 1\n")
    assert "the limit is" in refusal(path)


@pytest.mark.parametrize("script", ["", ".demo", *(f".{name}" for name in SCRIPTS_ON_DATA)])
def test_a_refusal_comes_before_jax_is_imported(path, script):
    npy(path, A * np.nan)
    done = run_python("-X", "importtime", "-m", f"experiments{script}", "--data", path)
    assert done.returncode == 1 and "row 1, column 1" in done.stderr.splitlines()[-1]
    assert re.search(r"\| +numpy$", done.stderr, re.M) and not re.search(r"\| +jax", done.stderr)
