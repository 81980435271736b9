"""The probability that an offspring lands in a polygon, edge by edge: for a normal, through Owen's T function."""

import math

import numpy as np

from geomrf._jit import inlined, njit
from geomrf.points.cluster.exponential import FAST, decay

_FAR = 6.0  # An edge this many standard deviations away hides less than 2e-8.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES = (_NODES + 1) / 2
_WEIGHTS = _WEIGHTS / (4 * np.pi)


@njit(fastmath=FAST)
def _owen(h: float, slope: float) -> float:
    """T(h, slope) for slopes from 0 to 1."""
    total = 0.0
    for i in range(8):
        square = 1 + (slope * _NODES[i]) ** 2
        total += _WEIGHTS[i] * decay(0.5 * h * h * square) / square
    return slope * total


@njit
def _mass_behind_edge(h: float, along: float) -> float:
    """The mass behind a line at distance ``h``, between its nearest point and ``along``, with that sign."""
    t = abs(along)
    if t <= h:
        return math.copysign(_owen(h, t / h), along)
    near = 0.5 * math.erfc(h / math.sqrt(2))
    if t > _FAR:
        return math.copysign(near / 2, along)
    far = 0.5 * math.erfc(t / math.sqrt(2))
    return math.copysign((near + far) / 2 - near * far - _owen(t, h / t), along)


@inlined()
def mass_inside(edges: np.ndarray, sigma: np.ndarray, x: float, y: float) -> float:
    """The mass of N((x, y), sigma) in the polygon, to about 1e-7."""
    scale_x = 1 / math.sqrt(sigma[0])
    scale_y = 1 / math.sqrt(sigma[1] - sigma[2] ** 2 / sigma[0])
    shear = sigma[2] / sigma[0]
    inside = False
    hidden = 0.0
    for e in range(len(edges)):
        # The nudge moves a centre off the boundary, where "inside" and "left of" could disagree.
        u0 = (edges[e, 0] - x) * scale_x + 1.41e-8
        v0 = (edges[e, 1] - y - shear * (edges[e, 0] - x)) * scale_y + 1.73e-8
        u1 = (edges[e, 2] - x) * scale_x + 1.41e-8
        v1 = (edges[e, 3] - y - shear * (edges[e, 2] - x)) * scale_y + 1.73e-8
        cross = u0 * v1 - u1 * v0
        if (v0 > 0) != (v1 > 0) and (cross > 0) == (v1 > 0):
            inside = not inside
        if min(u0, u1) > _FAR or max(u0, u1) < -_FAR or min(v0, v1) > _FAR or max(v0, v1) < -_FAR:
            continue
        du = u1 - u0
        dv = v1 - v0
        length = math.sqrt(du * du + dv * dv)
        h = abs(cross) / length
        if 0 < h < _FAR:
            start = (u0 * du + v0 * dv) / length
            hidden += math.copysign(_mass_behind_edge(h, start + length) - _mass_behind_edge(h, start), cross)
    return min(max(inside - hidden, 0.0), 1.0)


@inlined()
def t_mass_inside(edges: np.ndarray, sigma: np.ndarray, x: float, y: float) -> float:
    """The same for Student's t with two degrees of freedom, which has the mass r² / (2 + r²) within r.

    The triangle between the centre and an edge at distance h then holds h / (2 pi) times the integral of
    1 / (2 + h² + t²) along the edge.
    """
    scale_x = 1 / math.sqrt(sigma[0])
    scale_y = 1 / math.sqrt(sigma[1] - sigma[2] ** 2 / sigma[0])
    shear = sigma[2] / sigma[0]
    total = 0.0
    for e in range(len(edges)):
        u0 = (edges[e, 0] - x) * scale_x
        v0 = (edges[e, 1] - y - shear * (edges[e, 0] - x)) * scale_y
        du = (edges[e, 2] - edges[e, 0]) * scale_x
        dv = (edges[e, 3] - edges[e, 1] - shear * (edges[e, 2] - edges[e, 0])) * scale_y
        length = math.sqrt(du * du + dv * dv)
        h = (u0 * dv - v0 * du) / length
        start = (u0 * du + v0 * dv) / length
        root = math.sqrt(2 + h * h)
        total += h / root * math.atan2(length * root, root * root + start * (start + length))
    return max(total / (2 * math.pi), 0.0)
