"""The formulas, their derivatives, and how models combine."""

import jax
import jax.numpy as jnp
import lmfit.lineshapes
import mpmath
import numpy as np
import pytest
import scipy.integrate
import scipy.special
import scipy.stats

from jaxho import models

X = np.linspace(0, 4, 9)
PEAK = {"height": 2.0, "centre": 1.5, "width": 0.7}
PEAKS = [
    (models.Gaussian(), PEAK),
    (models.Lorentzian(), PEAK),
    *((models.Voigt(), PEAK | {"gamma": gamma}) for gamma in (0.0, 0.4, 30.0)),
    (models.Voigt(), PEAK | {"width": 0.0, "gamma": 0.4}),
]


@pytest.mark.parametrize(
    ("model", "values", "expected"),
    [
        (models.Gaussian(), (2, 1, 3), 2 * np.exp(-((X - 1) ** 2) / 18)),
        (models.Lorentzian(), (2, 1, 3), 18 / (9 + (X - 1) ** 2)),
        (models.Exponential(), (2, 3), 2 * np.exp(-3 * X)),
        (models.Logistic(), (-2, 1, 3), -2 / (1 + np.exp(3 - 3 * X))),
        (models.DampedSine(), (2, 0.3, 1, 4), 2 * np.exp(-X) * np.sin(0.6 * np.pi * X + 4)),
        (models.PowerLaw(), (2, 0.5), 2 * np.sqrt(X)),
        (models.Polynomial(2), (1, 2, 3), 1 + 2 * X + 3 * X**2),
        (models.Polynomial(0), (5,), np.full(9, 5)),
        (
            models.Exponential() * models.Polynomial(1),
            (2, 3, 1, 4),
            2 * np.exp(-3 * X) * (1 + 4 * X),
        ),
    ],
    ids=lambda value: repr(value) if isinstance(value, models.Model) else "",
)
def test_formulas(model, values, expected):
    params = dict(zip(model.parameters, values, strict=True))
    for value in (model(params, list(X)), jax.jit(model)(params, X)):
        assert value.shape == X.shape
        np.testing.assert_allclose(value, expected, rtol=1e-13)


def test_a_spot_takes_its_coordinates_in_any_usual_form():
    model, (u, v) = models.Gaussian2D() + models.Polynomial(0), np.indices((3, 4))
    params = dict(zip(model.parameters, (2, 1, 2, 1, 3, 5), strict=True))
    expected = 5 + 2 * np.exp(-((u - 1) ** 2) / 2 - (v - 2) ** 2 / 18)
    for x in ((u, v), [u, v], np.stack([u, v], -1), {"x": u, "y": v}, tuple(np.ogrid[:3, :4])):
        np.testing.assert_allclose(model(params, x), expected)
    with pytest.raises(ValueError, match="two predictors"):
        model(params, X)


def test_the_voigt_is_exact():
    x, gamma = np.geomspace(1e-3, 1e6, 200), np.geomspace(1e-3, 1e4, 15)[:, None]
    expected = scipy.special.voigt_profile(x, 1, gamma) / scipy.special.voigt_profile(0, 1, gamma)
    params = {"height": 1.0, "centre": 0.0, "width": 1.0, "gamma": gamma}
    np.testing.assert_allclose(models.Voigt()(params, x), expected, rtol=1e-11)
    np.testing.assert_allclose(jax.jit(models.Voigt())(params, x), expected, rtol=1e-7, atol=1e-13)


def test_the_slopes_of_the_voigt_hold_in_its_tails():
    def exact(x, width):
        def faddeeva(x):
            z = (x + 0.5j) / (width * mpmath.sqrt(2))
            return (mpmath.exp(-z * z) * mpmath.erfc(-1j * z)).real

        return faddeeva(mpmath.mpf(x)) / faddeeva(0)

    x = np.array([0.3, 4, 9.9, 10.1, 1e3, 1e6])
    params = {"height": 1.0, "centre": 0.0, "width": 1.0, "gamma": 0.5}
    slopes = jax.jit(jax.jacfwd(models.Voigt()))(params, x)["width"]
    with mpmath.workdps(50):
        expected = [float(mpmath.diff(lambda width, at=at: exact(at, width), 1)) for at in x]
    np.testing.assert_allclose(slopes, expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("model", "rows"),
    [
        (models.Gaussian(), [(1, 0, 1e-12), (1, 0, 0), (1, 0, 1e12)]),
        (models.Lorentzian(), [(1, 0, 1e-12), (1, 0, 0), (1, 0, 1e12)]),
        (models.Voigt(), [(1, 0, 1e-9, 1e-9), (1, 0, 0, 1), (1, 0, 1, 0), (1, 0, 0, 0)]),
        (models.SkewGaussian(), [(1, 0, 1e-12, 1e6), (1, 0, 0, 0), (1, 1e6, 1e3, -50)]),
        (models.ExGaussian(), [(1, 0, 1e-6, 1), (1, 0, 1, 0), (1, 0, 1, -1e-9), (1, 9, 1, -1e9)]),
        (models.Logistic(), [(1, 0, 1e9), (1, 1, -1e9), (1, 0, 0)]),
        (models.PowerLaw(), [(1, 0.5), (1, 0), (1, 2)]),
    ],
    ids=lambda value: repr(value) if isinstance(value, models.Model) else "",
)
def test_values_and_gradients_stay_finite_at_the_extremes_of_float32(model, rows):
    def total(values):
        return jnp.sum(model(dict(zip(model.parameters, values, strict=True)), x))

    x = np.float32([0, 1e-12, 1, 1e6])
    value, gradient = jax.jit(jax.vmap(jax.value_and_grad(total)))(np.float32(rows))
    assert value.dtype == np.float32
    assert np.isfinite(value).all() and np.isfinite(gradient).all()


@pytest.mark.parametrize(("model", "params"), PEAKS)
def test_fwhm_and_area(model, params):
    found = model.peaks(params)
    np.testing.assert_allclose(model(params, 1.5 + found["fwhm"] / 2), 1, rtol=1e-10)
    area = 2 * scipy.integrate.quad(lambda x: model(params, x), 1.5, np.inf)[0]
    np.testing.assert_allclose(found["area"], area, rtol=1e-7)


@pytest.mark.parametrize("shape", [-30, -1, 0.02, 0.3, 8])
def test_lopsided_peaks_are_those_of_scipy_far_into_their_tails(shape):
    x, area = np.linspace(-24, 24, 97) + 1.5, 2 * 0.7 * np.sqrt(2 * np.pi)
    u, sign = (x - 1.5) / 0.7, np.sign(shape)
    for model, key, log_density in [
        (models.SkewGaussian(), "skew", scipy.stats.skewnorm.logpdf(u, shape)),
        (models.ExGaussian(), "tail", scipy.stats.exponnorm.logpdf(sign * u, abs(shape) / 0.7)),
    ]:
        params, expected = PEAK | {key: shape}, area / 0.7 * np.exp(log_density)
        np.testing.assert_allclose(model(params, x), expected, rtol=1e-9, atol=1e-290)
        single = jax.jit(model)(*jax.tree.map(np.float32, (params, x)))
        np.testing.assert_allclose(single, expected, rtol=3e-4, atol=1e-30)
        fine = np.linspace(-40, 20, 60_001)
        values = model(params, fine)
        found = model.peaks(params)
        assert found["area"] == pytest.approx(area)
        assert found["fwhm"] == pytest.approx(np.ptp(fine[values > values.max() / 2]), abs=2e-3)


def test_lopsided_peaks_are_those_of_lmfit():
    area = 2 * 0.7 * np.sqrt(2 * np.pi)
    expected = lmfit.lineshapes.skewed_gaussian(X, area, 1.5, 0.7, 3)
    np.testing.assert_allclose(models.SkewGaussian()(PEAK | {"skew": 3}, X), expected, atol=1e-14)
    expected = lmfit.lineshapes.expgaussian(X, area, 1.5, 0.7, 2)
    np.testing.assert_allclose(models.ExGaussian()(PEAK | {"tail": 0.5}, X), expected)


def test_a_vanishing_tail_is_a_shift_and_the_fwhm_has_its_slope():
    model, bell = models.ExGaussian(), models.Gaussian()
    np.testing.assert_allclose(model(PEAK | {"tail": 0}, X), bell(PEAK, X))
    slopes = jax.jit(jax.jacfwd(model))(PEAK | {"tail": 0.0}, X)
    np.testing.assert_allclose(slopes["tail"], slopes["centre"], atol=1e-12)

    def fwhm(tail):
        return model.peaks(PEAK | {"tail": tail})["fwhm"]

    expected = (fwhm(0.5001) - fwhm(0.4999)) / 0.0002
    assert jax.jit(jax.jacfwd(fwhm))(0.5) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-8), (np.float32, 1e-3)])
def test_the_voigt_holds_on_and_near_the_real_axis(dtype, rtol):
    x, gamma = np.linspace(0, 12, 121), np.r_[0, np.geomspace(1e-20, 1, 41)][:, None]
    expected = scipy.special.voigt_profile(x, 1, gamma) / scipy.special.voigt_profile(0, 1, gamma)
    params = {"height": 1.0, "centre": 0.0, "width": 1.0, "gamma": gamma}
    found = jax.jit(models.Voigt())(*jax.tree.map(dtype, (params, x)))
    np.testing.assert_allclose(found, expected, rtol=rtol)


def test_names():
    line, bell = models.Polynomial(1), models.Gaussian
    assert (bell("a") + line).parameters == ("a_height", "a_centre", "a_width", "c0", "c1")
    three = sum(bell() for _ in range(3)) + models.Exponential() + line
    assert three.parameters[:10:3] == (
        *(f"gaussian{k}_height" for k in (1, 2, 3)),
        "exponential_height",
    )
    assert repr((bell("a") + line) * bell()) == "(Gaussian('a') + Polynomial(1)) * Gaussian()"


@pytest.mark.parametrize(
    ("build", "error", "words"),
    [
        (lambda: models.Gaussian("a") + models.Lorentzian("a"), ValueError, "own name"),
        (lambda: models.Gaussian2D() + models.Polynomial(1), ValueError, "Polynomial"),
        (lambda: models.Polynomial("line"), TypeError, "degree"),
        (lambda: models.Polynomial(-1), ValueError, "negative"),
        (lambda: models.Gaussian(2), TypeError, "string"),
        (lambda: models.Gaussian() + "1", TypeError, "unsupported"),
        (lambda: models.Gaussian()({"height": 1}, X), ValueError, "centre"),
    ],
)
def test_misuse_is_named(build, error, words):
    with pytest.raises(error, match=words):
        build()
