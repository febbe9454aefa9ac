"""Programs written against a release keep working, and what they stored keeps opening."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import numpy as np
import pytest
from released import program, stored

import smoothax as sx

FOLDER = Path(__file__).with_name("format1")
VALUES = dict(np.load(FOLDER / "values.npz"))
LABELS = json.loads((FOLDER / "labels.json").read_text())


def check(name, found, tolerance):
    assert len(found) == sum(key.startswith(f"{name}.") for key in VALUES)
    for k, value in enumerate(found):
        wanted = VALUES[f"{name}.{k}"]
        assert np.shape(value) == wanted.shape
        margin = tolerance * np.abs(wanted).max()
        np.testing.assert_allclose(np.asarray(value, float), wanted, 0, margin, err_msg=str(k))


def check_stored(name, loaded):
    used = stored.use(loaded)
    check(name, used, 1e-4)
    assert list(map(stored.labels, used)) == LABELS[name]


def test_every_name_and_argument_is_still_there():
    now = program.signatures()
    for name, released in json.loads((FOLDER / "signatures.json").read_text()).items():
        positional = [p for p in released if p[1] != "KEYWORD_ONLY"]
        assert now[name][: len(positional)] == positional, name
        assert all(parameter in now[name] for parameter in released), name
        assert not [p for p in now[name] if p not in released and "_empty" in p[2]], name


@pytest.mark.parametrize("part", program.PARTS)
def test_a_released_program_gives_the_recorded_values(part):
    check(part.__name__, program.run(part), 1e-6)


@pytest.mark.parametrize("name", stored.MAKERS)
def test_a_released_pickle_opens_and_works(name, default_float32):
    check_stored(name, pickle.loads((FOLDER / f"{name}.pickle").read_bytes()))


def test_a_released_pickle_opens_before_the_package_is_imported():
    code = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    output = subprocess.check_output([sys.executable, "-c", code, FOLDER / "fit_frame.pickle"])
    assert output.startswith(b"Fit of 3 curves")


@pytest.mark.parametrize("name", [n for n in stored.MAKERS if n not in stored.NO_LEAVES])
def test_a_released_leaf_file_opens_and_works(name, default_float32):
    template = stored.MAKERS[name](2)
    with (FOLDER / f"{name}.eqx").open("rb") as file:
        check_stored(name, eqx.tree_deserialise_leaves(file, template))
        assert not file.read()


class PublicOnly(pickle.Unpickler):
    def find_class(self, module, name):
        found = super().find_class(module, name)
        if module.startswith("smoothax"):
            assert "._" not in module
            assert name in sys.modules[module].__all__
        return found


# A lazy result is a dask graph, which holds private functions of dask's and of ours.
@pytest.mark.parametrize("name", [name for name in stored.MAKERS if name != "fit_lazy"])
@pytest.mark.parametrize("origin", ["new", "released"])
def test_a_new_pickle_names_only_public_paths(name, origin, default_float32, tmp_path):
    path = FOLDER / f"{name}.pickle"
    made = stored.MAKERS[name](1) if origin == "new" else pickle.loads(path.read_bytes())
    (tmp_path / "new").write_bytes(pickle.dumps(made))
    with (tmp_path / "new").open("rb") as file:
        check_stored(name, PublicOnly(file).load())


@pytest.mark.parametrize(
    "name", [n for n in stored.MAKERS if n not in ("fit_lazy", "smoother", "calls")]
)
def test_a_new_leaf_file_gives_the_saved_values(name, default_float32, tmp_path):
    eqx.tree_serialise_leaves(tmp_path / "new.eqx", stored.MAKERS[name](1))
    check_stored(name, eqx.tree_deserialise_leaves(tmp_path / "new.eqx", stored.MAKERS[name](2)))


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
