"""Sparse Jacobians, against the dense solver and against known answers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxho
from benchmarks import structures
from benchmarks.problems import bundle, poses
from jaxho import BlackBox, Sparse, Status
from jaxho._linear.pattern import colour, read_pattern
from jaxho._linear.sparse import analyse
from jaxho._run import drive
from tests.cases import CHAIN, chain, chain_data, chain_pattern

DATA, PATTERN, START = chain_data(), chain_pattern(), np.ones(CHAIN)


def on_numpy(x, data=DATA):
    return chain(x, data, np)


def solve(model=chain, start=START, args=(DATA,), pattern=PATTERN, **options):
    return jaxho.solve(model, start, args, jacobian=Sparse(pattern), **options)


def without(row, column):
    pattern = PATTERN.toarray()
    assert pattern[row, column]
    pattern[row, column] = False
    return pattern


@pytest.mark.parametrize("seed", range(5))
def test_columns_of_one_colour_share_no_row(seed):
    pattern = read_pattern(np.random.default_rng(seed).random((60, 80)) < 0.05)
    colours = colour(pattern)
    assert (pattern.matrix(np.ones(pattern.size)) @ np.eye(colours.max() + 1)[colours]).max() == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"bounds": (0.8, 1.3)},
        {"loss": "soft_l1", "loss_scale": 0.05},
        {"loss": "huber", "loss_scale": 0.05, "bounds": (0.8, 1.3)},
        {"x_scale": 1.0},
        {"damping": jaxho.Sweep(3), "correction": jaxho.Stencil(2)},
    ],
    ids=lambda options: ",".join(options),
)
@pytest.mark.parametrize("model", [chain, BlackBox(on_numpy)], ids=["jax", "numpy"])
def test_it_agrees_with_the_dense_solver(model, options):
    found = solve(model, **options)
    expected = jaxho.solve(BlackBox(on_numpy), START, **options)
    assert found.success and found.cost == pytest.approx(float(expected.cost), rel=1e-9)
    np.testing.assert_allclose(found.x, expected.x, atol=1e-5)
    np.testing.assert_array_equal(found.active_bounds, expected.active_bounds)


def test_a_black_box_is_called_for_each_colour_and_not_each_unknown():
    calls = []
    sol = solve(BlackBox(lambda x: calls.append(x) or on_numpy(x)), args=())
    assert sol.success and sol.residual_evals == len(calls) < CHAIN


@pytest.mark.parametrize("residual_unit", [1e-30, 1e30])
def test_units_do_not_matter(residual_unit):
    units = 10.0 ** np.random.default_rng(0).uniform(-12, 12, CHAIN)
    sol = solve(BlackBox(lambda x: residual_unit * on_numpy(x / units)), units, ())
    assert sol.success
    np.testing.assert_allclose(sol.x / units, solve().x, atol=1e-6)


def test_float32_and_pytrees():
    def residual(p):
        return {"all": chain(jnp.concatenate([p["a"].ravel(), p["b"]]), DATA.astype(np.float32))}

    sol = solve(residual, {"a": np.ones((2, 5), "f4"), "b": np.ones(CHAIN - 10, "f4")}, ())
    assert sol.success and sol.x["b"].dtype == np.float32
    np.testing.assert_allclose(sol.x["b"], solve().x[10:], atol=1e-3)


def test_a_free_direction_and_an_unused_unknown_stay_where_they_are():
    steps = sparse.csr_array(np.diff(np.eye(CHAIN + 1), axis=0)[:-1])
    twice, rises = sparse.vstack([steps, steps]), DATA[: 2 * CHAIN - 2]
    sol = solve(BlackBox(lambda x: twice @ x - rises), np.zeros(CHAIN + 1), (), twice)
    assert sol.success and sol.x[-1] == 0 and abs(np.mean(sol.x)) < 1
    np.testing.assert_allclose(steps @ sol.x, rises.reshape(2, -1).mean(axis=0), atol=1e-6)


@pytest.mark.parametrize(("model", "cost"), [(np.arctan, 0), (lambda x: x**2 + 1, CHAIN / 2)])
def test_an_unknown_whose_column_fades_is_still_damped(model, cost):
    start = np.random.default_rng(0).uniform(-10, 10, CHAIN)
    sol = solve(BlackBox(model), start, (), np.eye(CHAIN))
    assert sol.success and float(sol.cost) == pytest.approx(cost)


def test_an_ill_conditioned_root_is_found_to_more_digits_than_the_normal_equations_hold():
    size = 10_000  # J has a condition number of 4e7
    matrix = sparse.diags_array([1.0, -2.0, 1.0], offsets=[-1, 0, 1], shape=(size, size)).tocsr()
    truth = np.sin(np.linspace(0, np.pi, size + 2)[1:-1])
    sol = solve(BlackBox(lambda x: matrix @ (x - truth)), np.ones(size), (), matrix)
    assert sol.success
    np.testing.assert_allclose(sol.x, truth, atol=1e-7)


def test_a_bundle_adjustment_reaches_the_noise_and_corrections_save_factorisations():
    counts = {1: 0, 8: 0}
    for scene, order in itertools.product(
        [bundle.simulate(8, 200), bundle.simulate(12, 100)], counts
    ):
        model = BlackBox(lambda x, scene=scene: scene.residual(x, np))
        pattern = read_pattern(scene.pattern())
        equations = analyse(pattern).equations
        before = equations.factorisations
        sol = solve(model, scene.start, (), pattern, correction=jaxho.Chord(order), rtol=1e-2)
        counts[order] += equations.factorisations - before
        variance = 2 * sol.cost / (pattern.shape[0] - pattern.shape[1] + 7)
        assert sol.success and variance == pytest.approx(0.5**2, rel=0.15)
    assert counts[8] < counts[1]


@pytest.mark.data
def test_trafalgar_ends_below_the_cost_that_scipy_reaches():
    scene = bundle.load("Trafalgar")
    sol = solve(scene.residual, scene.start, (), scene.pattern(), rtol=1e-2)
    assert sol.success and sol.cost < 30_385


def test_a_failed_step_is_halved_with_no_new_factorisation():
    size, rng = 400, np.random.default_rng(1)
    edges = np.c_[np.arange(size), np.roll(np.arange(size), -1)]
    measured = np.tile([1, 0, 2 * np.pi / size], (size, 1))  # a ring, which starts unbent
    angles = np.cumsum(measured[:, 2] / 2 + 0.05 * rng.normal(size=size))
    start = np.c_[np.cumsum(np.cos(angles)), np.cumsum(np.sin(angles)), angles]
    ring = poses.Graph(start, edges, measured + 0.01 * rng.normal(size=(size, 3)), np.ones(3))
    equations = analyse(read_pattern(ring.pattern())).equations
    sol = solve(ring.residual, start, (), ring.pattern(), correction=jaxho.Chord(1), rtol=1e-2)
    assert sol.success and equations.factorisations <= sol.steps + 2 < 40


@pytest.mark.parametrize("model", [chain, BlackBox(on_numpy)], ids=["jax", "numpy"])
def test_a_missing_entry_is_an_error_that_names_its_row(model):
    with pytest.raises(ValueError, match=f"in row {CHAIN + 7}:"):
        solve(model, pattern=without(CHAIN + 7, 8))


def test_an_entry_that_is_zero_at_the_start_is_missed_only_there():
    with pytest.raises(ValueError, match=f"in row {CHAIN + 7}:"):
        solve(start=0 * START, pattern=without(CHAIN + 7, 8))


@pytest.mark.parametrize(
    ("pattern", "error", "words"),
    [
        (PATTERN.T, ValueError, rf"Make it \({2 * CHAIN - 1}, {CHAIN}\)"),
        (np.ones(3), ValueError, "residuals, unknowns"),
        ("band", TypeError, "not str"),
        (np.zeros(PATTERN.shape), ValueError, "lacks an entry"),
    ],
)
def test_unusable_patterns(pattern, error, words):
    with pytest.raises(error, match=words):
        solve(BlackBox(on_numpy), pattern=pattern)


def test_a_pattern_that_fills_in_is_refused_and_one_that_does_not_is_taken(monkeypatch):
    monkeypatch.setattr("jaxho._linear.pattern._MAX_FRONT", 200)
    size, rng = 4000, np.random.default_rng(0)
    child = np.arange(1, size)

    def pairs(first, second):
        return sparse.eye_array(size).tocsr()[first] + sparse.eye_array(size).tocsr()[second]

    tree, star = pairs(child, (child - 1) // 2), pairs(child, 0 * child)
    for pattern in (tree, sparse.vstack([star, pairs(child, child - 1)])):
        analyse(read_pattern(pattern))
    for pattern in (pairs(*rng.integers(size, size=(2, 4 * size))), np.ones((1, size))):
        with pytest.raises(ValueError, match=r"too dense.*matrix-free"):
            solve(BlackBox(lambda x, j=pattern: j @ x - 1), np.ones(size), (), pattern)


def test_inside_jit_with_implicit_gradients_and_a_status_for_a_wrong_pattern():
    size, weights = 300, np.linspace(-1, 1, 300)
    data = chain_data(size)

    def residual(x, data, leak):  # it sees only the sum of the last two unknowns
        return chain(x[:-1].at[-1].add(x[-1]), data).at[0].add(leak * x[-1])

    def total(sol):
        return sol.x @ np.append(weights, weights[-1])

    def score(data, leak):
        pattern = chain_pattern(size)[:, np.append(np.arange(size), -1)]
        lower = np.where(np.arange(size + 1) < size / 2, 0.7, -np.inf)
        sol = solve(residual, np.ones(size + 1), (data, leak), pattern, bounds=(lower, np.inf))
        return total(sol), sol

    compiled = jax.jit(jax.grad(score, has_aux=True))
    slopes, sol = compiled(data, 0.0)
    assert sol.success and sol.active_bounds.any()
    change = 1e-5 * np.random.default_rng(0).normal(size=data.size)
    ends = [float(total(compiled(data + sign * change, 0.0)[1])) for sign in (1, -1)]
    assert float(slopes @ change) == pytest.approx((ends[0] - ends[1]) / 2, rel=1e-4)
    assert compiled(data, 1.0)[1].status == Status.INVALID_PATTERN


def test_a_fit_with_fixed_parameters_priors_weights_and_gaps_has_the_dense_errors():
    model, y = (
        BlackBox(lambda p, x: chain(p, 0, np)),
        np.where(np.arange(DATA.size) == 9, np.nan, DATA),
    )
    options = {"sigma": 0.1 * DATA, "nan_policy": "omit", "fixed": np.arange(CHAIN) == 2}
    options |= {"priors": {5: (1.0, 0.01)}}
    x = np.arange(y.size, dtype=float)
    found = jaxho.fit(model, x, y, START, jacobian=Sparse(PATTERN), **options)
    expected = jaxho.fit(model, x, y, START, **options)
    assert found.success and found.dof == expected.dof
    np.testing.assert_allclose(found.params, expected.params, atol=1e-6)
    np.testing.assert_allclose(found.stderr, expected.stderr, rtol=1e-5)
    with pytest.raises(ValueError, match="covariance matrix"):
        jaxho.fit(model, x, DATA, START, sigma=np.eye(y.size), jacobian=Sparse(PATTERN))


def test_an_interrupt_returns_the_best_point():
    costs = []

    def residual(x):
        if len(costs) == 14:
            raise KeyboardInterrupt
        costs.append(np.sum(on_numpy(x) ** 2) / 2)
        return on_numpy(x)

    with pytest.warns(UserWarning, match="best point"):
        sol = solve(BlackBox(residual), args=())
    assert sol.status == Status.UNFINISHED and sol.cost in costs and sol.cost < costs[0] / 2


@pytest.mark.parametrize(
    ("progress", "delay", "shown"), [(None, 0, 1), (None, 1e9, 0), (False, 0, 0)]
)
def test_a_long_solve_shows_its_progress(progress, delay, shown, monkeypatch, capsys):
    monkeypatch.setattr(drive, "_PROGRESS_DELAY", delay)
    solve(BlackBox(on_numpy), progress=progress)
    assert ("jaxho: step" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("path", ["`Sparse`, 4 unknowns", "`Sparse`, 120 unknowns"])
def test_the_zero_and_the_units_of_the_axes_do_not_matter(path, dtype):
    assert structures.endings(path, dtype, range(6))["right"] == list(range(6))


@pytest.mark.parametrize("size", [40, 150])
@pytest.mark.parametrize("misfit", [lambda p: p - 1, lambda p: p**3 + p - 2])
def test_rows_of_unlike_size(misfit, size):
    weights = np.geomspace(1e-10, 1e10, size)
    sol = solve(BlackBox(lambda p: weights * misfit(p)), np.zeros(size), (), np.eye(size))
    assert sol.success
    np.testing.assert_allclose(sol.x, 1, rtol=1e-12)


def test_a_large_residual_that_nothing_moves():
    pattern = sparse.vstack([PATTERN, np.zeros((1, CHAIN))])
    sol = solve(BlackBox(lambda x: np.append(on_numpy(x), 1e12)), args=(), pattern=pattern)
    assert sol.success
    np.testing.assert_allclose(sol.x, solve(BlackBox(on_numpy), args=()).x, atol=1e-6)


def test_a_minimum_many_sizes_away_is_not_taken_for_one_at_infinity():
    def residual(x):
        return np.append(on_numpy(x[:-1]), (x[-1] - 1e6) * 1e-7)

    pattern = sparse.block_diag([PATTERN, [[1]]])
    sol = solve(BlackBox(residual), np.ones(CHAIN + 1), (), pattern, rtol=1e-2)
    assert sol.success and sol.x[-1] == pytest.approx(1e6, rel=0.1)


@pytest.mark.parametrize("with_hub", [False, True])
def test_a_chain_that_the_normal_equations_cannot_resolve_takes_few_iterations(
    with_hub, monkeypatch
):
    size, place = 3000, np.linspace(0, 1, 3000)  # a beam: J has a condition number of 1e10
    matrix = sparse.diags_array([-1.0, 3, -3, 1], offsets=[-2, -1, 0, 1], shape=(size, size))
    truth = np.sin(np.pi * place) ** 2
    if with_hub:  # an unknown load on all of it
        matrix = sparse.block_array([[matrix, np.full((size, 1), 1e-9)], [None, np.ones((1, 1))]])
        truth = np.append(truth, 2)
    monkeypatch.setattr("jaxho._linear.ldl._MAX_ITERATIONS", 5)
    matrix = sparse.csr_array(matrix)
    equations = analyse(read_pattern(matrix)).equations
    step, converged = equations.solve(
        0, matrix.data, np.ones(truth.size), 0, -matrix @ truth, np.finfo(float).eps, "full"
    )
    assert converged
    np.testing.assert_allclose(step, truth, atol=1e-4)


def test_bratu_on_a_fine_grid():
    size = 50_000
    band = sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(size, size))
    sol = solve(structures.bratu, np.zeros(size), (), band)
    assert sol.success and sol.steps <= 5
    assert np.max(np.asarray(sol.x)) == pytest.approx(0.1405392144, abs=1e-9)


@pytest.mark.parametrize("source", ["auto", "2-point"])
def test_strict_promotion(source):
    def run(start):
        return jaxho.solve(lambda x: x**2 - 4, start, jacobian=Sparse(np.eye(120), source)).x

    start = np.ones(120, np.float32)
    with jax.numpy_dtype_promotion("strict"):
        np.testing.assert_allclose(run(start), 2, rtol=1e-6)
        assert jax.eval_shape(run, start).dtype == np.float32


def test_a_column_whose_square_underflows_is_held():
    equations = analyse(jaxho.Sparse(np.eye(2)).pattern).equations
    entries, ones = np.array([2, 1e-158]), np.ones(2)
    step, converged = equations.solve(0, entries, ones, 0.0, ones, np.finfo(float).eps, "full")
    assert converged and step == pytest.approx([-0.5, 0])


def test_one_pattern_is_traced_in_both_precisions_by_one_process():
    def solve(target):
        sparse = jaxho.Sparse(np.eye(3, dtype=bool))
        return jaxho.solve(lambda p: p**2 - target, jnp.ones(3), jacobian=sparse).x

    kept = [jax.make_jaxpr(solve)(2.0)]  # as a compiled program does, it keeps its constants alive
    with jax.enable_x64(False):
        kept.append(jax.make_jaxpr(solve)(2.0))
    assert [program.out_avals[0].dtype for program in kept] == [np.float64, np.float32]
