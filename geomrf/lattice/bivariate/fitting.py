"""Where the fits of the bivariate field start, and what is checked before and after them."""

import numpy as np

from geomrf._errors import InputError, warn
from geomrf.lattice.bivariate.field import ETA_Z, RHO, VARIANCE, BivariateField
from geomrf.lattice.bivariate.reduced import EDGE, ReducedField
from geomrf.lattice.dependence import check_rho_bound, check_standard_bound, rho_bound


def independent_fit(field: BivariateField) -> np.ndarray:
    """The two ordinary regressions, as the ``theta`` of a standardised field. It refuses separation."""
    return np.concatenate([field.binary.independent_fit(), 0 * field.gaussian.scale, [0.0]])


def likelihood_start(model: ReducedField, independent: np.ndarray) -> np.ndarray:
    """The pseudo-likelihood estimate with the gaps at the trend, drawn back to where the model has one phase."""
    field, plane = model.field, model.restriction
    y = np.where(field.binary.gaps, field.trends(independent)[0], field.binary.y)
    complete = ~field.gaps.any(axis=1)
    used, z = np.column_stack([complete, complete]), np.nan_to_num(field.gaussian.y)
    optimum = model.pseudo_fit(lambda theta: field.evaluate(y, z, theta, used), independent)
    if not optimum.converged:
        return plane.project(independent)
    theta, degree = plane.lift(optimum.theta), field.lattice.typical_degree
    safe = theta.copy()
    safe[field.width] = np.clip(theta[field.width], -3.5 / degree, 3.5 / degree)
    closeness = field.gaussian.spectrum.closeness(theta[ETA_Z])
    safe[ETA_Z] *= 0.99 / max(closeness, 0.99)
    bound = rho_bound(0.5, abs(safe[field.width]) * degree, min(closeness, 0.99), np.exp(theta[VARIANCE]))
    safe[RHO] = np.clip(theta[RHO], -0.8 * bound, 0.8 * bound)
    if not np.array_equal(safe, theta):  # The coefficients that went with such dependence mean little.
        safe[: field.width], safe[field.width + 1 : ETA_Z] = independent[: field.width], 0.0
    return plane.project(safe)


def check_overlap(field: BivariateField) -> None:
    """Check that the sites with both responses can tell about rho. The field must not be standardised."""
    both = ~field.gaps.any(axis=1)
    absent, present = (field.gaussian.y[both & (field.binary.y == value)] for value in (0, 1))
    if not both.any():
        warn("No site has both responses, so the data say very little about rho.")
    elif min(len(absent), len(present)) >= 5 and (
        absent.max() < present.min() or present.max() < absent.min()
    ):
        warn(
            "The Gaussian response separates the binary classes perfectly (separation), as if one were a "
            "threshold of the other. The model cannot describe that, and rho and the errors mean little."
        )


def check_used(field: BivariateField) -> None:
    """Check that enough conditionals are known for the pseudo-likelihood."""
    counts, least = field.used.sum(axis=0), [field.width + 3, len(field.gaussian.names) + 2]
    if np.any(field.known.sum(axis=0) < 2 * np.array(least)) and field.gaps.any():
        raise InputError(
            "Too few sites have both responses and all their neighbours observed for pseudo-likelihood with "
            "latent gaps. Use method='ml', which uses every observed value, or missing='drop'."
        )
    if field.chosen is not None and np.any(counts < least):
        raise InputError(
            f"Only {counts.min()} sites are interior: too few for this model. Use interior=False."
        )
    if (share := np.min(field.known.sum(axis=0) / np.sum(~field.gaps, axis=0))) < 1 / 3:
        warn(
            f"The pseudo-likelihood can use only {share:.0%} of the observed values of one response, because the "
            "others lie next to gaps. method='ml' uses them all, and is more precise."
        )


def check_strength(field: BivariateField, params: np.ndarray) -> None:
    """Warn where the dependence robs the trends of their meaning."""
    trend, degree = field.trends(field.from_user(params))[0], field.lattice.typical_degree
    eta_y, eta_z, spectrum = params[field.width], params[ETA_Z], field.gaussian.spectrum
    check_standard_bound(trend, eta_y, degree, "binary:eta")
    closeness = spectrum.closeness(eta_z)
    if closeness > EDGE - 1e-9:
        warn(
            f"gaussian:eta = {eta_z:.6g} is within 0.1% of its limit. The dependence is so strong that the trend "
            "loses its meaning, and the errors are rough. Predictions given the neighbours still hold. "
            "Covariates that explain the large-scale pattern, or method='ml', may help."
        )
    if field.lattice.stencil is None and eta_z > 0:  # Uneven degrees make the quick closeness far too high.
        closeness = eta_z / spectrum.limits[1]
    check_rho_bound(trend, eta_y * degree, np.sign(eta_z) * closeness, params[VARIANCE], params[RHO])
