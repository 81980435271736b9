"""Parameters in which the likelihood is well scaled, whatever the rate.

At a rate of one in a thousand, ``alpha2`` and ``eta`` are in the thousands and the hundreds, and a rise in one
all but cancels a fall in the other. So the fit moves in the log odds of the mean and the log of the sum of the
shapes of a *typical conditional*, which the data fix separately, and in the strength as a share of the most
that those two leave room for.
"""

import numpy as np
from scipy.special import expit

from geomrf.inference.newton import ParameterBounds
from geomrf.lattice.families.beta_binomial.field import BetaField
from geomrf.lattice.families.beta_binomial.independence import (
    LEAST_CONCENTRATION,
    Independence,
    mean_logs,
    most_concentration,
)

#: Positions in theta.
LOG_SUM, SHARE = 1, -1
_FIRST_SHARE = 0.2


class Coordinates:
    """``theta`` is the log odds, the log sum, the standardised coefficients and the share."""

    def __init__(self, field: BetaField, independent: Independence) -> None:
        """The fit at ``eta = 0`` says what a typical neighbour is."""
        self.field = field
        self.independent = independent
        self.reference = reference = independent.params.copy()
        if independent.binomial:  # The search starts where the rates still vary a tenth as much as the noise.
            reference[:2] = (reference[:2] + 1) / (reference[:2] + 1).sum() * most_concentration(
                field
            ) / 100 - 1
        shapes = reference[:2] + 1
        logs = mean_logs(*shapes)
        #: What its neighbours add to a typical site's shapes, per unit of strength and beyond the slack.
        self.typical_increments = (
            np.array(field.construction.increments(*logs)) * field.lattice.degree.mean() - field.slack
        )
        # A limit is a combination of the site's own shapes that must stay positive, with the share allowed.
        limits = [(np.array([1.0, 0.0]), 0.99), (np.array([0.0, 1.0]), 0.99)]
        # Where rates are clearly low, the likelihood has its maximum at alpha2 > alpha1. At strong dependence
        # it falls off a cliff just before they meet, because the whole field turns to its high phase.
        side, (a, b, _) = np.sign(shapes[1] - shapes[0]), field.shapes(reference)
        order = np.bincount(field.components).max() * abs(logs[0] - logs[1])
        if field.construction.sign > 0 and order > 100 and np.quantile(side * np.log(b / a), 0.05) > 0.3:
            share = 1 - 8 / (order * abs(shapes[1] - shapes[0]))
            limits += [(side * np.array([-1.0, 1.0]), share)] * bool(share > 0.8)
        limit, most = min(limits, key=lambda item: item[0] @ shapes / (item[0] @ self.typical_increments))
        #: Whether the share's limit is that cliff, with so few sites that the chains can follow the fall.
        self.soft_limit = bool(limit.min() < 0 and order < 500)
        self.room = limit / (limit @ self.typical_increments)
        free = np.full(len(reference) - 3, np.inf)
        self.bounds = ParameterBounds(
            np.array([0.5, 0.7, *[0.5] * len(free), 0.25]),
            np.array([-np.inf, np.log(LEAST_CONCENTRATION), *-free, 0.0]),
            np.array([np.inf, np.log(most_concentration(field)), *free, most]),
        )

    def start(self, given: np.ndarray | None = None) -> np.ndarray:
        """Where a search begins. One ``given`` beyond its limits is drawn back towards the automatic one."""
        theta = np.append(self.from_user(self.reference)[:SHARE], _FIRST_SHARE)
        while not self.feasible(theta):
            theta[SHARE] /= 2
        for _ in range(100):
            if given is None or self.covers(given):
                break
            given = (given + theta) / 2
        return theta if given is None else given

    def feasible(self, theta: np.ndarray) -> bool:
        """Whether the field has a joint distribution."""
        return bool(self.room @ expit([theta[0], -theta[0]]) > 0) and self.field.is_valid(
            self.to_user(theta)[0]
        )

    def covers(self, theta: np.ndarray) -> bool:
        """Whether ``theta`` is feasible and inside the limits of the search."""
        return bool(np.all((self.bounds.lower <= theta) & (theta <= self.bounds.upper))) and self.feasible(
            theta
        )

    def to_user(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The user's parameters, and their derivatives by ``theta``."""
        field, scale = self.field, self.field.design.scale[1:]
        typical = np.exp(theta[1]) * expit([theta[0], -theta[0]])
        by_theta = np.zeros((2, len(theta)))
        by_theta[:, 0], by_theta[:, 1] = typical.prod() / typical.sum() * np.array([1, -1]), typical
        strength, slope = theta[-1] * self.room @ typical, theta[-1] * self.room @ by_theta
        slope[-1] = self.room @ typical
        added, sign = self.typical_increments + field.slack, field.construction.sign
        values = np.concatenate(
            [typical - strength * added - 1, theta[2:-1] / scale, [sign * strength + 0.0]]
        )
        jacobian = np.diag([0, 0, *1 / scale, 0.0])
        jacobian[:2], jacobian[-1] = by_theta - np.outer(added, slope), sign * slope
        return values, jacobian

    def from_user(self, params: np.ndarray) -> np.ndarray:
        """The inverse of `to_user`."""
        strength = abs(params[-1])
        typical = params[:2] + 1 + strength * (self.typical_increments + self.field.slack)
        head = np.log([typical[0] / typical[1], typical.sum()])
        return np.array(
            [*head, *params[2:-1] * self.field.design.scale[1:], strength / (self.room @ typical)]
        )
