"""The e-BY procedure: plain, weighted, and on calibrated intervals."""

from dataclasses import replace

import numpy as np

from ebyframe._base.ci import CIConstructor, has_evalues
from ebyframe._base.composite import all_leaves
from ebyframe._input.numbers import check_choice
from ebyframe._report.wording import PRESET_NUMBER
from ebyframe._typing import Floats, Ints, PerParameter
from ebyframe.calibration import BYCalibrator, CalibratedECI, Calibrator
from ebyframe.calibration._calibrators import ordinary_levels
from ebyframe.calibration._eci import bind_calibrator, calibrate
from ebyframe.reporters._procedure import Procedure, SizeRule
from ebyframe.reporters._reporter import SizedReporter, fcr_guarantee, weighted_fcr_guarantee


class EBY(SizedReporter):
    """Report e-CIs at the level ``delta |S| / K``.

    The false coverage rate is at most ``delta`` under any selection and any dependence, given
    valid e-values (Xu, Wang and Ramdas, arXiv:2203.12572). It is the choice under monitoring,
    and for bounded data that need a finite-sample guarantee; at a fixed sample size with
    near-Gaussian estimates, :class:`CalibratedEBY` is narrower. The arguments are those of
    :class:`PostSelectionReporter`.

    Examples
    --------
    >>> import numpy as np
    >>> from ebyframe import EBY
    >>> from ebyframe.families import Betting
    >>> X = np.random.default_rng(0).random((500, 20))
    >>> EBY(Betting(bounds=(0, 1)), delta=0.1).fit(X).report([3, 7]).alpha
    array([0.01, 0.01])
    """

    requires_evalues = True
    _post_hoc = True

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return fcr_guarantee("e-BY", delta)


class WeightedEBY(EBY):
    """Report e-CIs at the level ``w delta |S| / K``, at most 1, with a weight for each.

    The guarantee is that of :class:`EBY`, provided the weights do not depend on the data (Xu,
    Wang and Ramdas, arXiv:2203.12572). The other arguments are those of
    :class:`PostSelectionReporter`.

    Parameters
    ----------
    weights : array-like, Series or dict, optional
        One for each parameter, in order or by label; all 1 by default. A weight of 0 gives the
        whole space.
    weight_type : {"fixed", "evalue"}, default="fixed"
        Fixed weights must sum to at most K. "evalue" weights need not, but each must have mean
        at most 1, whatever the parameter's true value is, and be independent of the data. An
        e-value against a null alone supports only the claim that the null is false.

    Examples
    --------
    >>> from ebyframe import Estimates, WeightedEBY
    >>> table = Estimates([1.0, 2.0], 1.0, names=["harm", "rash"])
    >>> WeightedEBY(weights={"rash": 0.5, "harm": 1.5}).fit(table).report(["harm"]).alpha
    array([0.075])
    """

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        weights: PerParameter | None = None,
        weight_type: str = "fixed",
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.weights = weights
        self.weight_type = weight_type

    def _configure(self) -> None:
        self._weight_type = check_choice("weight_type", self.weight_type, ("fixed", "evalue"))
        self._set_weights(1.0 if self.weights is None else self.weights, self._weight_type)

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        return weighted_fcr_guarantee("Weighted e-BY", delta, self._weight_type)


class CalibratedEBY(SizedReporter):
    """Calibrate ordinary intervals into e-CIs, and report those at ``delta |S| / K``.

    The false coverage rate is at most ``delta`` under any selection and any dependence, given
    intervals that cover (Xu, Wang and Ramdas, arXiv:2203.12572). With the default calibrator
    the intervals are those of :class:`BY`. e-CIs are left as they are. A report's ``alpha`` is
    the level of the e-CI, before calibration widens it. The other arguments are those of
    :class:`PostSelectionReporter`.

    Parameters
    ----------
    calibrator : Calibrator, optional
        By default the BY calibrator for this ``delta`` and K.
    n_selected : int or (int, int), optional
        The size of the selection, or its range, declared before the data are seen. A top-k
        list then gets ordinary intervals at ``delta k / K``. A smaller selection gets the whole
        space. Trying several values voids the guarantee.

    Attributes
    ----------
    calibrated_ : CIConstructor
        The e-CI that is reported.

    Examples
    --------
    >>> from ebyframe import CalibratedEBY, Estimates
    >>> table = Estimates([0.0] * 30, 1.0)
    >>> for size in (None, 5):
    ...     print(CalibratedEBY(n_selected=size).fit(table).report(range(5)).upper[0].round(2))
    2.86
    2.39
    """

    _post_hoc = True

    def __init__(
        self,
        constructor: CIConstructor | None = None,
        *,
        calibrator: Calibrator | None = None,
        n_selected: int | tuple[int, int] | None = None,
        delta: float = 0.1,
        n_parameters: int | None = None,
    ) -> None:
        super().__init__(constructor, delta=delta, n_parameters=n_parameters)
        self.calibrator = calibrator
        self.n_selected = n_selected

    def _configure(self) -> None:
        if self.calibrator is not None and self.n_selected is not None:
            raise ValueError(
                "n_selected sets up the default calibrator, so give it or calibrator, not both."
            )
        calibrator = self.calibrator
        if calibrator is None:
            calibrator = BYCalibrator(n_selected=self.n_selected)
        calibrator = bind_calibrator(calibrator, self._delta, self.n_parameters_)
        self.calibrated_ = calibrate(self.constructor_, calibrator)
        self._declared_size = getattr(calibrator, "n_selected", None)

    def _procedure(self) -> Procedure:
        ordinary = (self.constructor_, self._ordinary_size_rule())
        return replace(super()._procedure(), constructor=self.calibrated_, ordinary=ordinary)

    def _ordinary_size_rule(self) -> SizeRule | None:
        """The levels of the ordinary intervals, where they are proportional to delta.

        They are under the default calibrator, although that calibrator itself follows delta.
        """
        if self.calibrator is not None or any(map(has_evalues, all_leaves(self.constructor_))):
            return None
        calibrator = next(
            leaf.calibrator_
            for leaf in all_leaves(self.calibrated_)
            if isinstance(leaf, CalibratedECI)
        )

        def level(sizes: Ints) -> Floats:
            return ordinary_levels(calibrator, np.asarray(self._level(sizes, self._delta)))

        return SizeRule(level, weights=None)

    def _guarantee_and_claim(self, delta: float) -> tuple[str, str]:
        # Intervals that were e-CIs already have not been calibrated.
        if self.calibrated_ is self.constructor_:
            return fcr_guarantee("e-BY", delta)
        if self._declared_size is None:
            return fcr_guarantee("Calibrated e-BY", delta)
        return fcr_guarantee(
            "Calibrated e-BY",
            delta,
            short_condition=PRESET_NUMBER,
            remark=f"n_selected={self._declared_size!r} must have been fixed beforehand.",
        )
