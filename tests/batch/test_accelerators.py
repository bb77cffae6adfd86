"""What a GPU would be asked to do, read from the program that is lowered for CUDA."""

import math
import re

import jax
import numpy as np
import pytest

import jaxho
from jaxho._jax import programs
from tests.cases import START, X, Y, decay

COUNT, POINTS = 10_000, 1000
T, P0 = np.linspace(0, 4, POINTS, dtype=np.float32), np.ones(2, np.float32)
CALLS = {
    "solve": jax.vmap(lambda y: jaxho.solve(lambda p: decay(p, T) - y, P0).x),
    "fit": jax.vmap(lambda y: jaxho.fit(decay, T, y, P0).stderr),
    "fit_many": lambda ys: jaxho.fit_many(decay, T, ys, P0).stderr,
}


def lowered_for_cuda(function, *arguments):
    return jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()


@pytest.fixture
def on_gpu(monkeypatch):
    """Trace with the choices that are made for an accelerator, and keep no such program."""
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(programs, "_PROGRAMS", {})


@pytest.mark.parametrize("name", CALLS)
def test_a_batch_needs_little_memory_no_host_and_keeps_its_precision(on_gpu, name):
    with jax.enable_x64(False):
        text = lowered_for_cuda(CALLS[name], jax.ShapeDtypeStruct((COUNT, POINTS), np.float32))
    shapes = [list(map(int, s.split("x"))) for s in set(re.findall(r"tensor<([\dx]+)x[a-z]", text))]
    assert max(map(math.prod, shapes)) <= 4 * COUNT * POINTS * P0.size
    # Thousands of members run side by side, where a CPU would take eight.
    assert any(POINTS in shape and 2000 < shape[-1] < COUNT for shape in shapes)
    assert "stablehlo.sort" not in text  # which only steers the compiler of a CPU
    assert "stablehlo.while" in text and not re.findall(r"custom_call @\w+", text)
    assert all("HIGHEST" in line for line in text.splitlines() if "dot_general" in line)


def test_an_accelerators_way_gives_the_same_answers(on_gpu):
    def solve(start):
        return jaxho.solve(lambda p: decay(p, X) - Y, start).x

    starts = np.column_stack([np.ones(24), np.linspace(-1, 19, 24)])  # most need the full method
    np.testing.assert_allclose(jax.jit(jax.vmap(solve))(starts), [[3, 0.7]] * 24, rtol=1e-8)


def test_solve_lowers_for_cuda_with_no_callback():
    text = lowered_for_cuda(lambda y: jaxho.solve(lambda p: decay(p, X) - y, START).x, Y)
    assert "stablehlo.while" in text and not re.findall(r"custom_call @\w*callback", text)
