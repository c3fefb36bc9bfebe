import json
import math
from importlib import import_module
from pathlib import Path

import attrs
import numpy as np
import pytest

import galerkin
from galerkin import storage
from galerkin.chebyshev_field import ChebyshevField
from galerkin.fields import FIELD_TYPES
from galerkin.methods import METHODS
from opvar import FileFormatError, Opvar, save
from tests.galerkin.saved_problems import SAVED, path_of

SAMPLE = Path(__file__).parent / "data" / "solution-v1.npz"


def example():
    slabs = [np.array([[[1, 0.1], [1 / 3, 0]]]), np.array([[[2.0]], [[3.0]]])]
    fields = {
        "u": ChebyshevField.from_slabs([0, 1, 2], [(0, 1), (0, 0.5, 1)], slabs, rough_times=[(0, 0.01)]),
        "ζ": ChebyshevField.of_time([0, 2], np.array([[1j, np.pi]])),
    }
    details = {"steps": np.int64(2), "worst": math.inf, "shift": 1 - 2j, "counts": np.arange(3), "none": None}
    return galerkin.Solution(
        fields=fields, method="pie", degree=(1, 1), error_estimate=1e-11, details=details
    )


def assert_is_the_example(found):
    expected = example()
    assert repr(found) == repr(expected)
    np.testing.assert_equal(found.details, expected.details)
    for name in expected:
        np.testing.assert_equal(attrs.asdict(found[name]), attrs.asdict(expected[name]))


def with_header(path, change, sample=SAMPLE):
    with np.load(sample, allow_pickle=False) as archive:
        parts = dict(archive)
    parts["header"] = np.frombuffer(change(parts["header"].tobytes().decode()).encode(), np.uint8)
    np.savez(path, **parts)
    return path


def test_a_round_trip_keeps_every_bit_at_the_very_path(tmp_path):
    example().save(tmp_path / "run.sol")
    assert [path.name for path in tmp_path.iterdir()] == ["run.sol"]
    assert_is_the_example(galerkin.load(str(tmp_path / "run.sol")))


def test_version_1_stays_readable():
    assert_is_the_example(galerkin.load(SAMPLE))
    assert galerkin.load(SAMPLE)["u"](0.75, 1.5) == 3


@pytest.mark.parametrize("name", SAVED)
def test_version_1_of_each_method_stays_readable(name):
    found, saved = galerkin.load(path_of(name)), SAVED[name]
    assert set(found) == set(saved.exact)
    for key, exact in saved.exact.items():
        grid = np.ix_(*(np.linspace(a, min(b, a + 3), 14)[1:] for a, b in found[key].ranges))
        assert np.abs(found[key](*grid) - exact(*grid)).max() < saved.tol * np.abs(exact(*grid)).max()


def test_every_method_and_kind_of_field_has_a_sample():
    for method in METHODS.values():
        import_module(method.package)
    solutions = [galerkin.load(path_of(name)) for name in SAVED]
    assert {solution.method for solution in solutions} == set(METHODS)
    kinds = {kind for kind, made in FIELD_TYPES.items() if made.__module__.startswith("galerkin.")}
    assert {type(field).__name__ for solution in solutions for field in solution.fields.values()} == kinds


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fail_midway(file, **_):
        file.write(b"PK")
        raise OSError("disk full")

    example().save(tmp_path / "run.npz")
    monkeypatch.setattr(np, "savez", fail_midway)
    with pytest.raises(OSError, match="disk full"):
        example().save(tmp_path / "run.npz")
    assert len(list(tmp_path.iterdir())) == 1
    assert_is_the_example(galerkin.load(tmp_path / "run.npz"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "version 2.*Upgrade"),
        ('"version": 1', '"version": "1"', "damaged"),
        ("opvar-solution", "other", "not a file written by"),
        ("ChebyshevField", "Path", "unknown kind 'Path'"),
        ("[1, 1, 2, 2]", "[100000, 100000, 2, 2]", "damaged"),
        ("[1, 1, 2, 2]", "[2, 1, 2, 1]", "do not fit"),
        ("null", "[" * 20 + "]" * 20, "nested deeper"),
    ],
)
def test_changed_headers_are_refused(tmp_path, old, new, message):
    with pytest.raises(FileFormatError, match=message):
        galerkin.load(with_header(tmp_path / "a.npz", lambda text: text.replace(old, new)))


@pytest.mark.parametrize(
    ("name", "old", "new"),
    [
        ("sinc-endless", '"before", [43', '"before", ["t"'),
        ("sinc-endless", '"jumps", [1.0', '"jumps", [null'),
        ("fractional-graded", '"offset", 1.0', '"offset", [1.0]'),
    ],
)
def test_attributes_of_the_wrong_type_are_refused(tmp_path, name, old, new):
    with pytest.raises(FileFormatError, match=r"damaged .*number"):
        galerkin.load(with_header(tmp_path / "a.npz", lambda text: text.replace(old, new), path_of(name)))


def test_foreign_files_are_refused(tmp_path):
    save(Opvar(R1=1), tmp_path / "operator.json")
    np.savez(tmp_path / "arrays.npz", u=np.ones(3))
    np.savez_compressed(tmp_path / "compressed.npz", header=np.zeros(10_000, np.uint8))
    (tmp_path / "empty").touch()
    for path in tmp_path.iterdir():
        with pytest.raises(FileFormatError, match=f"{path.name} .*written by Solution.save"):
            galerkin.load(path)


def test_arrays_of_objects_are_never_unpickled(tmp_path):
    with np.load(SAMPLE) as archive:
        np.savez(tmp_path / "a.npz", **{**archive, "real": np.array([{}], object)})
    with pytest.raises(FileFormatError, match="damaged"):
        galerkin.load(tmp_path / "a.npz")


def test_size_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "MOST_BYTES", 1000)
    with pytest.raises(FileFormatError, match="limit of 1,000 bytes"):
        galerkin.load(SAMPLE)
    with pytest.raises(galerkin.GalerkinError, match="too much for a file"):
        example().save(tmp_path / "a.npz")


def test_random_damage_is_noticed_or_harmless(tmp_path, rounds=300):
    rng, original, path = np.random.default_rng(0), SAMPLE.read_bytes(), tmp_path / "a.npz"
    for _ in range(rounds):
        data, place = bytearray(original), rng.integers(len(original))
        data[place : place + rng.choice([0, 1, 1, 1, 9999])] = rng.bytes(rng.integers(2))
        path.write_bytes(data)
        try:
            found = galerkin.load(path)
        except FileFormatError:
            continue
        assert_is_the_example(found)


@pytest.mark.parametrize("sample", [SAMPLE, *map(path_of, SAVED)], ids=lambda path: path.stem)
def test_random_headers_give_our_error_or_a_working_solution(tmp_path, sample, rounds=80):
    rng, refused = np.random.default_rng(0), 0
    values = [None, True, -1, 0, 3, 1e308, 10**30, "t", "real", [], [[]], [0, 0], {}, {"float": "nan"}]

    def mutated(node):
        if not isinstance(node, list | dict) or not node or rng.random() < 0.1:
            return values[rng.integers(len(values))]
        key = (list(node) if isinstance(node, dict) else range(len(node)))[rng.integers(len(node))]
        key = rng.choice([key, "solution", "solution"]) if key in ("format", "version") else key
        key = 1 if isinstance(node, list) and isinstance(node[0], str) and len(node) == 2 else key
        node[key] = mutated(node[key])
        return node

    for _ in range(rounds):
        path = with_header(tmp_path / "a.npz", lambda text: json.dumps(mutated(json.loads(text))), sample)
        try:
            found = galerkin.load(path)
        except FileFormatError:
            refused += 1
            continue
        assert repr(found)
        for field in found.fields.values():
            assert np.isfinite(field(*(upper for _, upper in field.ranges))).all()
    assert 0 < refused < rounds
