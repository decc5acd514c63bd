"""What it costs to explain some readings in one way."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from cbmpc_ros.learning.blocks import Rows, centre_of, upper_triangle
from cbmpc_ros.learning.checks.outliers import RobustFit, charges, robust_fit
from cbmpc_ros.learning.checks.settings import CheckSettings
from cbmpc_ros.learning.explanation import Explanation
from cbmpc_ros.learning.gauss_newton import GaussNewton, RowsAt
from cbmpc_ros.learning.odds import CLEAR, PROOF, wild
from cbmpc_ros.learning.pausable import lazy
from cbmpc_ros.learning.posterior import Posterior
from cbmpc_ros.learning.readings import Readings
from cbmpc_ros.learning.stream import Innovations, Stream
from cbmpc_ros.model.arrays import Array, Mask
from cbmpc_ros.model.records import changed


@dataclass(frozen=True)
class Judge:
    """What all accounts of some readings are judged by.

    Attributes:
        posterior: Gives the blocks' layout. It is left as it is.
        settings: Those of the checks.
        standing: The explanation so far, which need not be paid for again.
        level: By output, how many times the stated noise the innovations have been so far.
        hindsight: Whether the episode is over, so that there is time for wide searches.
        pause: It is called before each pass over the readings, and may make the review wait.
        drifts: Whether the plant is known to keep changing, so that a change is no surprise.
        is_borne_out: Whether earlier records have fitted the model as it is stated.
    """

    posterior: Posterior
    settings: CheckSettings
    standing: Explanation
    level: Array
    hindsight: bool
    pause: Callable[[], None] = lambda: None
    drifts: bool = False
    is_borne_out: bool = False

    @lazy
    def floors(self) -> list[Array]:
        """That level by batch, block and output."""
        return [np.maximum(own, 1.0) for own in self.posterior.by_block(self.level)]

    def account(
        self,
        beliefs: list[Array],
        stream: Stream,
        readings: Readings,
        near: list[Array] | None = None,
        thorough: bool = False,
    ) -> "Account":
        """Fit readings, linearised at the θ that they lead to. That may be `near` some z."""
        if self.is_exact(stream):
            return Account(self, beliefs, stream, readings, self.posterior.prior.mean)
        source = _Source(self, stream, readings)
        theta = GaussNewton(self.posterior, beliefs, source, self.level).estimate(thorough, near)
        account = Account(self, beliefs, stream, readings, theta)
        if stream.space.model.is_integrated and account.innovations.is_inexact:
            # The fit may have led to a stiffer model, and must not stop where the integrator does.
            source = _Source(self, stream, readings)
            source(theta)
            theta = GaussNewton(self.posterior, beliefs, source, self.level).estimate(False, near)
            return Account(self, beliefs, stream, readings, theta)
        return account

    def is_exact(self, stream: Stream) -> bool:
        """Say whether a stream's rows are the same wherever they are linearised."""
        return self.posterior.regression.is_linear and not stream.noise

    def source(self, stream: Stream, readings: Readings) -> RowsAt:
        """Return the readings' rows as a function of the θ at which they are linearised."""
        return _Source(self, stream, readings)

    def price(self, explanation: Explanation) -> float:
        """Return what an explanation claims beyond the standing one."""
        standing = self.standing
        # To look ahead for a delay costs little, and the controller can take it back.
        price = (PROOF - CLEAR * (not self.hindsight)) * (
            explanation.delay not in (0.0, standing.delay)
        )
        if explanation.load_rates is not None:
            prices = self.load_prices(explanation.load_rates.size)[explanation.load_rates > 0]
            price += prices.max(initial=0.0) if self.posterior.regression.filtered else prices.sum()
        if explanation.noise and explanation.noise is not standing.noise:
            # It saves the price of a larger level, for which it must not pass.
            noisy = np.count_nonzero(
                (explanation.noise.sensors > 0)
                & (self.level[: explanation.noise.sensors.size] == 1)
            )
            price += CLEAR + PROOF * noisy * (standing.noise is None)
        return float(price)

    @property
    def change_price(self) -> float:
        return 2 * CLEAR if self.drifts else PROOF

    def load_prices(self, states: int) -> Array:
        """Return what it costs to claim a load on each state."""
        rates = self.standing.load_rates
        # A load may do what a change of the parameters does, and then the model has the term.
        return (PROOF + 2 * CLEAR) * (np.ones(states) if rates is None else rates == 0)


class _Source:
    """Gives some readings' rows at any θ.

    The integrator's errors are those at the first θ. Otherwise a fit would seek out a θ at which
    the integrator fails, since no reading counts against that one.
    """

    def __init__(self, judge: Judge, stream: Stream, readings: Readings) -> None:
        self._judge = judge
        self._stream = stream
        self._readings = readings
        self._is_first = True

    def __call__(self, theta: Array) -> list[Rows]:
        self._judge.pause()
        stream = self._stream
        found = stream.advance(self._readings, theta)
        if self._is_first:
            self._is_first = False
            at = stream.space.model.ranges.clip(theta) if found.is_inexact else None
            self._stream = changed(stream, watches=found.is_inexact, watched_at=at)
        return self._judge.posterior.rows(found.residuals, found.features)


@dataclass(frozen=True, eq=False)
class Account:
    """Readings under one explanation, fitted. Arrays are by step and output, in the stated noise.

    Attributes:
        judge: What it is judged by.
        beliefs: A triangle for each batch of blocks, before these readings.
        stream: The stream before them, with the explanation.
        readings: Without what this account takes for false.
        tangent: The θ at which they are linearised.
        claimed: The price of what was taken out of the readings.
    """

    judge: Judge
    beliefs: list[Array]
    stream: Stream
    readings: Readings
    tangent: Array
    claimed: float = 0.0

    def explained(self, **changes: object) -> "Account":
        """Return the account with these attributes of its explanation replaced."""
        explanation = replace(self.stream.explanation, **changes)  # type: ignore[arg-type]
        return replace(self, stream=self.stream.explained(explanation))

    def edited(self, readings: Readings, price: float) -> "Account":
        """Return the account of other readings, which pays for the difference."""
        return replace(self, readings=readings, claimed=self.claimed + price)

    def refitted(self, thorough: bool = False) -> "Account":
        """Return the account linearised at the θ that it leads to."""
        if self.judge.is_exact(self.stream):
            return self
        near = [fit.solution.centre for fit in self.fits]
        found = self.judge.account(self.beliefs, self.stream, self.readings, near, thorough)
        return replace(self, tangent=found.tangent)

    @lazy
    def innovations(self) -> Innovations:
        self.judge.pause()
        return self.stream.advance(self.readings, self.tangent)

    def numerical_failure(self) -> tuple[int, str] | None:
        """Return the number of a step at which the model's arithmetic fails, and how it does."""
        model = self.stream.space.model
        if not model.is_watched:
            return None
        steps = self.readings.along(self.innovations.states)
        theta = model.ranges.clip(self.theta)
        found = model.watch.failure(steps.contexts, steps.states, steps.inputs, theta)
        return found and (int(steps.steps[found[0]]), found[1])

    @lazy
    def rows(self) -> list[Rows]:
        return self.judge.posterior.rows(self.innovations.residuals, self.innovations.features)

    @lazy
    def valid(self) -> Mask:
        return self._gathered([rows.valid for rows in self.rows]) > 0

    @lazy
    def limit(self) -> float:
        """The surprise beyond which a row is an outlier."""
        settings = self.judge.settings
        return settings.outlier_factor * wild(self.valid.sum()) if settings.judges else np.inf

    @lazy
    def fits(self) -> list[RobustFit]:
        parts = zip(self.beliefs, self.rows, self.judge.floors, strict=True)
        return [robust_fit(*part, self.limit) for part in parts]

    @lazy
    def residuals(self) -> Array:
        """Those after the fit, and 0 where there is no row."""
        return self._gathered([fit.solution.residuals for fit in self.fits])

    @lazy
    def surprises(self) -> Array:
        return self._gathered([fit.surprises for fit in self.fits])

    @lazy
    def foreseen(self) -> Array:
        """The surprises as the belief alone has them, which no other row can sway."""
        pairs = zip(self.fits, self.judge.floors, strict=True)
        return self._gathered([fit.trial.foreseen(floor[:, None]) for fit, floor in pairs])

    @lazy
    def outliers(self) -> Mask:
        return self._gathered([fit.outliers for fit in self.fits]) > 0

    @lazy
    def charges(self) -> Array:
        """What each outlier costs."""
        return charges(self.outliers, self.surprises)

    @lazy
    def kept_rows(self) -> list[Rows]:
        """The rows to learn, which are without the outliers."""
        batches = self.rows
        if self.innovations.allowance is not None:
            batches = self.judge.posterior.rows(*self.innovations.for_learning())
        pairs = zip(batches, self.fits, strict=True)
        return [rows.only(~fit.outliers) if fit.outliers.any() else rows for rows, fit in pairs]

    @lazy
    def theta(self) -> Array:
        """The parameters after the fit."""
        return self.judge.posterior.theta_at([fit.solution.centre for fit in self.fits])

    @property
    def believed(self) -> Array:
        """The parameters before it."""
        return self.judge.posterior.theta_at(self.centres)

    @lazy
    def centres(self) -> list[Array]:
        """The mean of z before it."""
        return list(map(centre_of, self.beliefs))

    @lazy
    def after(self) -> list[Array]:
        """The triangles after the fit."""
        return [
            upper_triangle(
                np.hstack(
                    [
                        belief,
                        rows.flat * np.sqrt(fit.solution.precision).reshape(len(belief), -1, 1),
                    ]
                )
            )
            for belief, rows, fit in zip(self.beliefs, self.rows, self.fits, strict=True)
        ]

    @lazy
    def variance(self) -> Array:
        """By output, the mean square of the residuals that are no outliers, and at least 1."""
        return np.maximum(
            self._squares / np.maximum((self.valid & ~self.outliers).sum(axis=0), 1), 1.0
        )

    @lazy
    def level_gain(self) -> Array:
        """By output, what is gained by taking the noise to be of that size."""
        level = self.judge.level**2
        count = self.valid.sum(axis=0)
        return np.asarray(
            self._squares * (1 / level - 1 / self.variance) + count * np.log(level / self.variance)
        )

    @lazy
    def unexplained(self) -> Array:
        """By output, the cost of all that sets the residuals clearly apart from white noise."""
        count = np.maximum(self.valid.sum(axis=0), 1)
        errors = (
            self.residuals * ~self.outliers / np.maximum(np.sqrt(self.variance), self.judge.level)
        )
        lagged = (errors[1:] * errors[:-1]).sum(axis=0)
        larger = count * np.log(np.maximum(self.variance / self.judge.level**2, 1.0))
        lasting = lagged * (lagged > np.sqrt(PROOF / 2 * count))
        return np.asarray(self.charges.sum(axis=0) + larger * (self.level_gain > CLEAR) + lasting)

    @lazy
    def costs(self) -> Array:
        """By output, −2·log likelihood, less 1 for each row so that a sound row costs nothing."""
        return self.error_costs + np.where(self.valid, np.log(self.innovations.variances), 0.0).sum(
            axis=0
        )

    @lazy
    def error_costs(self) -> Array:
        """Those without what the innovations' expected variances cost."""
        judge = self.judge
        costs = (self.charges - self.valid).sum(axis=0) + self._squares / judge.level**2
        # Once the stated noise is refuted, no other level has to be proved.
        price = PROOF * (judge.level == 1) * judge.settings.explains
        costs -= np.maximum(self.level_gain - price, 0.0)
        # A block's outputs share what its parameters had to give.
        used = judge.posterior.by_block(self.valid.sum(axis=0) > 0)
        shares = [
            (
                (fit.solution.distance + fit.solution.volume)[:, None]
                * own
                / np.maximum(own.sum(axis=1, keepdims=True), 1)
            )[:, None]
            for fit, own in zip(self.fits, used, strict=True)
        ]
        return np.asarray(costs + self._gathered(shares)[0])

    @lazy
    def cost(self) -> float:
        """The whole cost, with the price of all that is claimed."""
        cost = self.costs.sum() + self.claimed + self.judge.price(self.stream.explanation)
        return float(cost) if np.isfinite(cost) else np.inf

    @lazy
    def _squares(self) -> Array:
        return np.asarray(np.square(np.where(self.outliers, 0.0, self.residuals)).sum(axis=0))

    def _gathered(self, parts: list[Array] | list[Mask]) -> Array:
        return self.judge.posterior.by_output(parts)
