"""Models of how one quantity decays with the noise, fitted by generalised least squares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares

from labshadow._arrays import Floats
from labshadow.thresholds import CLEAR, MOST_GROWTH

#: No combination of the points counts as more certain than this share of their variance.
_LEAST_EIGENVALUE = 1e-4


class Fit(NamedTuple):
    """A model's value at the factor 0, its derivatives by the measured values, and its curve."""

    value: float
    slopes: Floats
    curve: Callable[[Any], Floats]
    parameters: int


class Decay(NamedTuple):
    """One quantity by rising factor, its errors, and the value that it decays towards, or NaN."""

    factors: Floats
    values: Floats
    errors: Floats
    correlation: Floats
    mixed: float

    @property
    def whitening(self) -> Floats:
        """The matrix that makes the errors independent and of size 1. Without usable errors, all weigh the same."""
        known = self.errors[np.isfinite(self.errors) & (self.errors > 0)]
        if not len(known):
            return np.eye(len(self.errors))
        errors = np.nan_to_num(self.errors, nan=np.inf).clip(1e-4 * known.min(), 1e4 * known.max())
        sizes, axes = np.linalg.eigh(self.correlation)
        return np.asarray((axes / np.sqrt(sizes.clip(_LEAST_EIGENVALUE))).T / errors)

    def fits(self) -> dict[str, Fit]:
        """Each model that is sound for these values."""
        fits = {"linear": self.polynomial(1), "richardson": self.polynomial(len(self.factors) - 1)}
        heights = self.values - self.mixed
        least = np.where(np.arange(len(heights)) < 2, CLEAR, -CLEAR) * self.errors
        if (np.sign(heights[0]) * heights > least).all():
            fit = self._exponential(heights)
            if abs(fit.value - self.mixed) < MOST_GROWTH * abs(heights[0]):
                fits["exponential"] = fit
        return fits

    def polynomial(self, degree: int) -> Fit:
        """The best one of this degree."""
        whitening = self.whitening if degree < len(self.factors) - 1 else np.eye(degree + 1)
        scale = self.factors[-1]
        solver = np.linalg.pinv(whitening @ np.vander(self.factors / scale, degree + 1)) @ whitening
        coefficients = solver @ self.values / scale ** np.arange(degree, -1, -1)
        return Fit(float(coefficients[-1]), solver[-1], np.poly1d(coefficients), degree + 1)

    def _exponential(self, heights: Floats) -> Fit:
        factors, whitening = self.factors, self.whitening

        def height(levels: Any, parameters: Floats) -> Floats:
            return np.asarray(parameters[0] * np.exp(-parameters[1] * levels))

        def jacobian(parameters: Floats) -> Floats:
            shape = np.exp(-parameters[1] * factors)
            return np.asarray(whitening @ np.column_stack([shape, -factors * parameters[0] * shape]))

        rate = np.log(heights[0] / heights[1]) / (factors[1] - factors[0])
        with np.errstate(all="ignore"):
            start = np.array([heights[0] * np.exp(rate * factors[0]), rate])
            if not np.isfinite(jacobian(start)).all():
                return Fit(np.inf, heights, np.poly1d([]), 2)
            best = least_squares(
                lambda each: whitening @ (height(factors, each) - heights),
                start,
                jacobian,
                method="lm",
                x_scale="jac",
                **dict.fromkeys(("ftol", "xtol", "gtol"), 1e-15),
            ).x
        slopes = np.linalg.pinv(jacobian(best))[0] @ whitening
        return Fit(float(best[0] + self.mixed), slopes, lambda levels: height(levels, best) + self.mixed, 2)

    def misfit(self, fit: Fit) -> tuple[float, int]:
        """Chi-squared, and its degrees of freedom."""
        residuals = self.whitening @ (fit.curve(self.factors) - self.values)
        dof = len(self.factors) - fit.parameters if (self.errors > 0).all() else 0
        return float(residuals @ residuals), dof
