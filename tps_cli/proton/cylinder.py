"""The two special functions of a Bortfeld peak, from a table.

H_n(t) = exp(-t²/4) D_{-n}(-t), with D the parabolic cylinder function, which alone would overflow.
P is H at n = NU and Q at n = NU + 1, so that P' = NU Q - t P and Q' = P.
"""

import math

import numpy as np

from tps_cli.core.jit import inline

NU = 0.565
FIRST_T, _LAST_T, _NODES_PER_UNIT = -8.0, 12.0, 32


def _series(n: float, t: np.ndarray) -> np.ndarray:
    """H_n by its power series, whose even and odd terms each follow a recursion."""
    even = np.full_like(t, 2 ** (n / 2 - 1) * math.gamma(n / 2))
    odd = t * 2 ** ((n - 1) / 2) * math.gamma((n + 1) / 2)
    total = np.zeros_like(t)
    for k in range(0, 400, 2):
        total += even + odd
        even = even * t * t * (n + k) / ((k + 1) * (k + 2))
        odd = odd * t * t * (n + k + 1) / ((k + 2) * (k + 3))
    return np.exp(-t * t / 2) * total / math.gamma(n)


def _cubics() -> np.ndarray:
    """The Hermite cubics of P and of Q between the nodes: [interval, 8], each lowest power first."""
    t = FIRST_T + np.arange((_LAST_T - FIRST_T) * _NODES_PER_UNIT + 2) / _NODES_PER_UNIT
    p, q = _series(NU, t), _series(NU + 1, t)
    columns = []
    for y, derivative in ((p, NU * q - t * p), (q, p)):
        rise, left, right = np.diff(y), derivative[:-1] / _NODES_PER_UNIT, derivative[1:] / _NODES_PER_UNIT
        columns += [y[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise]
    return np.column_stack(columns)


def _asymptote(n: float) -> tuple[float, ...]:
    """H_n / t^(n-1) beyond the table, as a polynomial in 1/t²."""
    terms = [math.sqrt(2 * math.pi) / math.gamma(n)]
    for k in range(4):
        terms.append(terms[-1] * (n - 1 - 2 * k) * (n - 2 - 2 * k) / (2 * k + 2))
    return tuple(terms)


_CUBICS, _FAR_P, _FAR_Q = _cubics(), _asymptote(NU), _asymptote(NU + 1)


@inline
def _quartic(c: tuple[float, ...], u: float) -> float:
    return c[0] + u * (c[1] + u * (c[2] + u * (c[3] + u * c[4])))


@inline
def shapes(t: float) -> tuple[float, float]:
    """P(t) and Q(t)."""
    if t > _LAST_T:
        power, u = math.exp((NU - 1) * math.log(t)), 1 / (t * t)
        return power * _quartic(_FAR_P, u), power * t * _quartic(_FAR_Q, u)
    if not t > FIRST_T:
        return 0.0, 0.0
    node = (t - FIRST_T) * _NODES_PER_UNIT
    i = int(node)
    s = node - i
    return (
        _CUBICS[i, 0] + s * (_CUBICS[i, 1] + s * (_CUBICS[i, 2] + s * _CUBICS[i, 3])),
        _CUBICS[i, 4] + s * (_CUBICS[i, 5] + s * (_CUBICS[i, 6] + s * _CUBICS[i, 7])),
    )
