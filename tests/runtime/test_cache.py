"""Programs on disk: never a stale answer, and no fault costs more than a compilation."""

import collections
import errno
import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from compilations import compilations
from numpy.testing import assert_allclose

import questjax as qj
from questjax.cells.line.curved import log_sinhc
from questjax.runtime import cache, fingerprints, programs, stage


@pytest.fixture(autouse=True)
def own_memory(monkeypatch):
    monkeypatch.setattr(programs, "_programs", collections.OrderedDict())


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("QUESTJAX_CACHE", str(tmp_path / "programs"))
    return tmp_path / "programs"


def is_compiled_anew(size=3):
    """Call a small function of ours with nothing in memory, as a new process would."""
    d = np.linspace(0.1, 1, size)
    programs._programs.clear()
    with compilations() as names:
        got = stage()(log_sinhc)(d**2)
    assert_allclose(got, np.log(np.sinh(d / 2) / (d / 2)), rtol=1e-4)
    return any("log_sinhc" in name for name in names)


@pytest.mark.quick
def test_a_program_is_kept_for_its_user_alone(folder):
    before = dict(jax.config.values)
    assert [is_compiled_anew(), is_compiled_anew(), is_compiled_anew(4)] == [True, False, True]
    assert {stat.S_IMODE(path.stat().st_mode) for path in folder.iterdir()} == {0o600}
    assert stat.S_IMODE(folder.stat().st_mode) == 0o700
    assert jax.config.values == before


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other cache folders")
def test_the_variable_moves_it_or_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("QUESTJAX_CACHE", "off")
    assert is_compiled_anew() and is_compiled_anew() and not list(tmp_path.iterdir())
    monkeypatch.delenv("QUESTJAX_CACHE")
    assert is_compiled_anew() and len(list((tmp_path / "questjax").iterdir())) == 1


@pytest.mark.parametrize("damage", [lambda b: b"", lambda b: b[:-100], lambda b: b[:-1] + b"?"])
def test_a_damaged_entry_is_replaced(folder, damage):
    is_compiled_anew()
    (entry,) = folder.iterdir()
    entry.write_bytes(damage(entry.read_bytes()))
    assert [is_compiled_anew(), is_compiled_anew()] == [True, False]


@pytest.mark.parametrize(
    ("module", "name", "code"), [(Path, "touch", errno.EROFS), (os, "replace", errno.ENOSPC)]
)
def test_a_read_only_or_full_disk(folder, monkeypatch, module, name, code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(module, name, refuse)
    assert is_compiled_anew() and not list(folder.iterdir())


def test_a_folder_that_cannot_be_made(folder):
    folder.write_text("a file")
    assert is_compiled_anew() and folder.read_text() == "a file"


def test_what_others_can_write_to_is_not_read(folder):
    is_compiled_anew()
    next(folder.iterdir()).chmod(0o666)
    assert is_compiled_anew()
    folder.chmod(0o777)
    with pytest.warns(UserWarning, match="others can write"):
        assert is_compiled_anew()


def test_the_longest_unused_make_room(folder, monkeypatch):
    monkeypatch.setattr(cache, "LARGEST_SIZE", 2500)
    for age, name in enumerate("ab"):
        cache.write(name, bytes(1000))
        os.utime(folder / f"{name}.program", (age, age))
    (folder / "mine.txt").write_bytes(bytes(5000))
    assert cache.read("a") == bytes(1000)
    cache.write("c", bytes(1000))
    assert sorted(path.name for path in folder.iterdir()) == ["a.program", "c.program", "mine.txt"]


def test_all_that_goes_into_a_program_goes_into_its_name(monkeypatch):
    def name(setting=1):
        return fingerprints.fingerprint((log_sinhc, setting))

    names = [name(), name(2), name(1.0), name(True)]
    with jax.enable_x64(True):
        names.append(name())
    with jax.default_matmul_precision("highest"):
        names.append(name())
    monkeypatch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true")
    names.append(name())
    for part, other in [("SOURCE", "x"), ("_processor", lambda: "x"), ("_version", lambda _: "x")]:
        monkeypatch.setattr(fingerprints, part, other)
        names.append(name())
    assert None not in names and len(set(names)) == len(names)


@pytest.mark.quick
def test_a_density_is_known_by_what_its_methods_trace_to(monkeypatch):
    width, table = [1.0], np.ones(2000, "float32")

    class Own(dist.Laplace):
        def log_prob(self, y):
            return -abs(y) / width[0] + jnp.asarray(table)[y.astype(int)]

    names = [fingerprints.trace_of(Own())]
    assert fingerprints.trace_of(Own(3.0, 2.0)) == names[0]
    width[0] = 2.0
    names.append(fingerprints.trace_of(Own()))
    table = np.where(np.arange(2000) == 1000, 2, table)
    names += map(fingerprints.trace_of, [Own(), dist.FoldedDistribution(Own()), dist.LogNormal()])
    monkeypatch.setattr(dist.transforms.ExpTransform, "_inverse", lambda self, y: jnp.log(y) / 2)
    names.append(fingerprints.trace_of(dist.LogNormal()))
    assert len(set(names)) == len(names)
    assert not fingerprints.fingerprint(is_compiled_anew)


def test_an_answer_follows_a_global_and_a_patch(folder, monkeypatch):
    width = [1.0]

    class Own(dist.Laplace):
        def log_prob(self, y):
            return -abs(y) / width[0] - np.log(2 * width[0])

    got = [qj.alpha_volume(Own(), 0.1)]
    width[0] = 3.0
    got.append(qj.alpha_volume(Own(), 0.1))
    with monkeypatch.context() as patch:
        patch.setattr(dist.Laplace, "log_prob", Own.log_prob)
        got.append(qj.alpha_volume(dist.Laplace(), 0.1))
    programs._programs.clear()
    got.append(qj.alpha_volume(dist.Laplace(), 0.1))
    assert_allclose(got, np.log(100) * np.array([1, 3, 3, 1]), rtol=1e-4)


SCRIPT = """
import json, jax, numpy as np, numpyro.distributions as dist, questjax as qj
from compilations import compilations

class Own(dist.Laplace):
    def log_prob(self, y):
        return -abs(y) / WIDTH - np.log(2 * WIDTH)

qj.landmarks.register(Own, lambda p: qj.Landmarks(np.zeros(1), np.ones(1)))
with compilations() as names:
    known = qj.alpha_volume(dist.Laplace(5.0, 2.0), 0.1)
print(json.dumps([float(known), float(qj.alpha_volume(Own(), 0.1)), names]))
"""


def test_two_processes_at_once_and_then_one_with_an_edited_class(folder, tmp_path):
    def start(width, seed):
        script = tmp_path / str(seed) / "script.py"
        script.parent.mkdir()
        script.write_text(SCRIPT.replace("WIDTH", str(width)))
        path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
        # JAX's own cache is on too: what comes out of it must not be stored as ours.
        ours = {"PYTHONPATH": path, "PYTHONHASHSEED": str(seed)}
        ours |= {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
        ours |= {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
        return subprocess.Popen(
            [sys.executable, script], env=os.environ | ours, stdout=subprocess.PIPE
        )

    def finish(job):
        return json.loads(job.communicate(timeout=400)[0])

    first, second = map(finish, [start(1, 1), start(1, 2)])
    *edited, names = finish(start(3, 3))
    assert_allclose(
        [first[:2], second[:2], edited], np.log(100) * np.array([[2, 1], [2, 1], [2, 3]]), 1e-4
    )
    assert any("_partition" in name for name in first[2] + second[2])
    assert not [name for name in names if name != "jit(negative)"]
