"""What the interpreters of traced programs know of JAX's primitives."""

from typing import Any

ELEMENTWISE = frozenset(
    "abs acos acosh add add_any and asin asinh atan atan2 atanh cbrt ceil clamp complex conj "  # noqa: SIM905
    "convert_element_type copy cos cosh div eq erf erfc exp exp2 expm1 floor ge gt imag "
    "integer_pow is_finite le log log1p logistic lt max min mul ne neg not or pow real rem round "
    "rsqrt select_n shift_left shift_right_arithmetic sign sin sinh sqrt square stop_gradient sub "
    "tan tanh xor".split()
)


def apply(equation: Any, *operands: Any) -> list[Any]:
    """The results of an equation of a jaxpr."""
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]
