"""Programs written against a release keep working, and what they stored keeps opening.

`make test-promises` runs these together, since they share their programs.
"""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from released import program, program2, stored, stored2

import smoothax as sx

FOLDERS = {number: Path(__file__).with_name(f"format{number}") for number in (1, 2)}
FOLDER = FOLDERS[1]
VALUES = {number: dict(np.load(folder / "values.npz")) for number, folder in FOLDERS.items()}
LABELS = {number: json.loads((f / "labels.json").read_text()) for number, f in FOLDERS.items()}
STORED = [(1, name) for name in stored.MAKERS] + [(2, name) for name in stored2.MAKERS]
LEAF_FILES = [(n, name) for n, name in STORED if (FOLDERS[n] / f"{name}.eqx").exists()]
# A lazy result is a dask graph, which holds private functions of dask's and of ours.
EAGER = [name for name in stored2.MAKERS if not name.endswith("_lazy")]


def check(found, wanted, tolerance):
    for k, (value, expected) in enumerate(zip(found, wanted, strict=True)):
        value, expected = np.asarray(value, float), np.asarray(expected, float)
        assert value.shape == expected.shape
        margin = tolerance * np.nanmax(np.abs(expected))
        np.testing.assert_allclose(value, expected, 0, margin, err_msg=str(k))


def recorded(number, name):
    return [value for key, value in VALUES[number].items() if key.startswith(f"{name}.")]


def check_stored(name, loaded, number=1):
    used = stored2.use(loaded)
    check(used, recorded(number, name), 1e-4)
    assert list(map(stored.labels, used)) == LABELS[number][name]


def check_copy(name, loaded, made):
    """Of a new object. What the second release added holds choices that may get better."""
    if name in stored.MAKERS:
        return check_stored(name, loaded)
    used = stored2.use(loaded)
    check(used, stored2.use(made), 1e-6)
    assert list(map(stored.labels, used)) == LABELS[2][name]


@pytest.mark.parametrize("number", FOLDERS)
def test_every_name_and_argument_is_still_there(number):
    now = program.signatures()
    for name, released in json.loads((FOLDERS[number] / "signatures.json").read_text()).items():
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in released), name
        assert not [p for p in now[name] if p not in released and "_empty" in p[2]], name


@pytest.mark.parametrize(
    ("number", "part"),
    [(1, p) for p in program.PARTS] + [(2, p) for p in program2.PARTS],
)
def test_a_released_program_gives_the_recorded_values(number, part):
    check(program.run(part), recorded(number, part.__name__), 1e-6)


@pytest.mark.parametrize(("number", "name"), [s for s in STORED if s[1] != "denoised_lazy"])
def test_a_released_pickle_opens_and_works(number, name, default_float32):
    check_stored(name, pickle.loads((FOLDERS[number] / f"{name}.pickle").read_bytes()), number)


def opened(number, name):
    return pickle.loads((FOLDERS[number] / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize(
    ("number", "name"), [(1, "fit_default"), (2, "fit_counts"), (2, "denoised_long_gap")]
)
def test_a_released_fit_has_draws_and_derivatives(number, name, default_float32):
    result = opened(number, name)
    with pytest.warns(RuntimeWarning, match="per mean step"):
        slope = result.derivative()
    check([slope.values], [sx.derivative(result.values)], 1e-4)
    draws = slope.sample(jax.random.key(0), 4000)
    np.testing.assert_allclose(draws.std(0), slope.stderr(), rtol=0.1)
    for flags in ({"simultaneous": True}, {"prediction": True}):
        assert (result.band(**flags)[1] > result.band()[1]).all()


@pytest.mark.parametrize("number", FOLDERS)
def test_labels_or_a_template_give_a_released_fit_its_units(number, default_float32):
    frame = opened(number, "fit_frame")
    unit = "D" if frame.values.index.dtype.kind == "M" else None
    check([frame.derivative(unit=unit).values], [sx.derivative(frame.values, unit=unit)], 1e-4)
    loaded = eqx.tree_deserialise_leaves(FOLDERS[number] / "fit.eqx", stored.MAKERS["fit"](2))
    check([loaded.derivative().values], [sx.derivative(loaded.values, x=stored.X, axis=0)], 1e-4)
    with pytest.raises(ValueError, match="Fit the curves again"):
        opened(number, "fit_lazy").derivative()


def test_a_released_lazy_denoising_computes_what_a_new_one_does(default_float32):
    loaded = pickle.loads((FOLDERS[2] / "denoised_lazy.pickle").read_bytes())
    check_copy("denoised_lazy", loaded, stored2.MAKERS["denoised_lazy"](1))


def test_a_released_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    output = subprocess.check_output([sys.executable, "-c", code, FOLDER / "fit_frame.pickle"])
    assert output.startswith(b"Fit of 3 curves")


@pytest.mark.parametrize(("number", "name"), LEAF_FILES)
def test_a_released_leaf_file_opens_and_works(number, name, default_float32):
    template = stored2.MAKERS[name](2)
    with (FOLDERS[number] / f"{name}.eqx").open("rb") as file:
        check_stored(name, eqx.tree_deserialise_leaves(file, template), number)
        assert not file.read()


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        if module.startswith("smoothax"):
            assert "._" not in module
            assert name in sys.modules[module].__all__
        return found


@pytest.mark.parametrize("name", EAGER)
@pytest.mark.parametrize("origin", ["new", "released"])
def test_a_new_pickle_names_only_public_paths(name, origin, default_float32, tmp_path):
    path = FOLDERS[1 if name in stored.MAKERS else 2] / f"{name}.pickle"
    made = stored2.MAKERS[name](1) if origin == "new" else pickle.loads(path.read_bytes())
    (tmp_path / "new").write_bytes(pickle.dumps(made))
    with (tmp_path / "new").open("rb") as file:
        check_copy(name, PublicOnly(file).load(), made)


@pytest.mark.parametrize("name", [n for n in stored2.MAKERS if n not in stored2.NO_LEAVES])
def test_a_new_leaf_file_gives_the_saved_values(name, default_float32, tmp_path):
    made, template = (stored2.MAKERS[name](k) for k in (1, 2))
    eqx.tree_serialise_leaves(tmp_path / "new.eqx", made)
    check_copy(name, eqx.tree_deserialise_leaves(tmp_path / "new.eqx", template), made)


@pytest.mark.parametrize("name", ["ar1", "arma", "matern", "whittaker", "adapted", "mixed"])
def test_a_trained_model_loads_into_a_fresh_one(name, default_float32, tmp_path):
    trained = stored.trained(stored.MAKERS[name](1))
    eqx.tree_serialise_leaves(tmp_path / "new.eqx", trained)
    loaded = eqx.tree_deserialise_leaves(tmp_path / "new.eqx", stored.MAKERS[name](2))
    for found, wanted in zip(stored.use(loaded), stored.use(trained), strict=True):
        np.testing.assert_allclose(found, wanted, 1e-6)


def test_a_released_trained_penalty_loads_into_a_fresh_one(default_float32):
    check_stored("trained", eqx.tree_deserialise_leaves(FOLDER / "trained.eqx", stored.mixed(2)))


def test_a_released_fit_loads_into_one_with_ar1_given(default_float32):
    template = sx.fit(2 * program.Y, noise=sx.AR1(0.0))
    check_stored("fit_default", eqx.tree_deserialise_leaves(FOLDER / "fit_default.eqx", template))
