import numpy as np
import pytest
from numpy.testing import assert_array_equal

from questjax.data import particles

pytestmark = pytest.mark.quick

X, Y = np.arange(6.0).reshape(3, 2), np.arange(12.0).reshape(3, 4)


def test_saved_data_come_back_with_a_version_and_no_litter(tmp_path):
    path = tmp_path / "data"
    particles.save(path, particles.ParticleData(X, Y))
    x, y = particles.load(path)
    assert_array_equal(x, X)
    assert_array_equal(y, Y)
    assert list(tmp_path.iterdir()) == [path]
    with np.load(path) as stored:
        assert stored["format_version"] == 1


def test_a_file_without_a_version_loses_only_its_constant_inputs(tmp_path):
    np.savez(tmp_path / "theirs.npz", X=np.insert(X, 1, 7, axis=1), y=Y, notes=np.array([{}]))
    assert_array_equal(particles.load(tmp_path / "theirs.npz").x, X)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"x": X, "y": Y}, r"no array X; it has \['x', 'y'\]"),
        ({"X": X, "y": Y[:, 0]}, "y in .* must be states × rollouts"),
        ({"X": X, "y": Y[:2]}, "3 states in X and 2 in y"),
        ({"X": X, "y": Y * np.nan}, "y in .* finite"),
        ({"X": X.astype(str), "y": Y}, "X in .* finite numbers"),
        ({"X": X.astype(object), "y": Y}, "not an .npz file of numbers"),
        ({"X": 0 * X, "y": Y}, "no input of X"),
        ({"X": X, "y": Y, "format_version": 2}, "format version 2"),
    ],
)
def test_bad_arrays_are_refused(tmp_path, arrays, message):
    np.savez(tmp_path / "bad.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        particles.load(tmp_path / "bad.npz")


@pytest.mark.parametrize("kept", [0, 3, 300])
def test_a_cut_file_is_refused(tmp_path, kept):
    path = tmp_path / "cut.npz"
    particles.save(path, particles.ParticleData(X, Y))
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"not an \.npz file"):
        particles.load(path)
