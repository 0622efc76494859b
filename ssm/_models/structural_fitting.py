"""The compiled likelihood of a structural model for one series, and the search over it."""

import math
from collections.abc import Sequence

import numpy as np

from ssm._core.parameters import Params
from ssm._engines.kalman.trials import FilterTrials, ReducedTrials, Trials, filter_work
from ssm._inference.batch import Batch, Peaks
from ssm._inference.likelihood.screen import Screen
from ssm._models.moments import differences_serve, shape_starts, variance_range
from ssm._models.trial_form import Form
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.stationary_parts import VARIANCE

# With more times the method of moments is accurate, and with more work a screen would be most of the fit.
_LONGEST, _MOST_WORK = 10_000, 3.2e7
_LONGEST_DIFFERENCED = 20_000
_ROUGHEST = 3e-4  # The largest error in a log-likelihood with which climbs still find the right peak.
CORRELATIONS = -0.8, 0.0  # To start from.
_KEPT = 8  # Peaks, if they are only starts for another search.


class Subject:
    """The series y, (n,), whose parameters have `tag` after their names. Its trials have each variance in the unit that
    adds about 1 to that of the next observation."""

    def __init__(self, form: Form, y: Floats, tag: str) -> None:
        self.form, self.y, self.tag, self._structure = form, y, tag, form.structure(len(y))
        self.units, self.floors = np.array([variance_range(form.blocks, name, len(y)) for name in form.variances]).T
        self.units[form.parts[:, VARIANCE]] = 1

    def quickest(self) -> Trials | None:
        """None if neither filter suits."""
        reduced = self._reduced()
        if reduced is None or reduced.work > filter_work(len(self.y), self.form.size):
            return self.filtered() or reduced
        return reduced

    def filtered(self) -> Trials | None:
        if len(self.y) > _LONGEST or filter_work(len(self.y), self.form.size) > _MOST_WORK:
            return None
        states = self.form.states()
        trials = FilterTrials(self._structure, states._replace(noise=states.noise * self.units), self.y)
        return trials if trials.informative else None

    def _reduced(self) -> Trials | None:
        form, n = self.form, len(self.y)
        if form.correlated or n > _LONGEST_DIFFERENCED or any(each.regression and each.shocks for each in form.blocks):
            return None
        trials = ReducedTrials.of(self._structure, form.reduced.roots, form.design() * self.units, self.y)
        if trials is None or not trials.informative:
            return None
        trials.rough = not differences_serve(form.blocks, form.reduced, n)
        return trials if not trials.rough or trials.rounding(len(form.variances)) < _ROUGHEST else None


class StructuralBatch(Batch):
    def __init__(self, subject: Subject, trials: Trials, names: Sequence[str]) -> None:
        self._subject, self._trials, form, y = subject, trials, subject.form, subject.y
        self.names, self.terms, self.work = names, trials.terms, trials.work
        self.noisy = trials.scale > 1e-20 * len(y) * float(np.fmax.reduce(y * y))
        self._means = [list(form.means)[j] for j in trials.used]
        self._columns = np.array([names.index(name + subject.tag) for name in form.entries + self._means])
        self._factors, self._origin = np.ones(len(self._columns)), np.zeros(len(self._columns))
        self._factors[: len(form.variances)] = 1 / (subject.units * trials.scale)
        self._origin[len(form.entries) :] = trials.centre

    @staticmethod
    def of(form: Form, y: Floats, names: Sequence[str], tag: str) -> "StructuralBatch | None":
        if not form.variances or np.isnan(y).all():
            return None
        subject = Subject(form, y, tag)
        trials = subject.quickest()
        return None if trials is None else StructuralBatch(subject, trials, names)

    def sums(self, theta: Floats) -> Floats:
        return self._trials.sums((theta.take(self._columns, axis=1) - self._origin) * self._factors, parameters=True)

    def finer(self) -> Batch | None:
        trials = self._subject.filtered() if isinstance(self._trials, ReducedTrials) else None
        return None if trials is None else StructuralBatch(self._subject, trials, self.names)

    def peaks(self, fixed: Params) -> Peaks:
        """A fixed variance other than 0 is taken for free, as are a mean and a part of an autoregression."""
        subject, form, tag = self._subject, self._subject.form, self._subject.tag
        size, names = len(form.variances), [*form.entries, *form.means]
        fixed = {name: fixed[name + tag] for name in names if name + tag in fixed}
        if fixed.keys() >= set(form.variances):
            return Peaks()
        zeros, floors = {name for name in form.variances if fixed.get(name) == 0}, subject.floors.copy()
        for name in zeros:
            floors[form.variances.index(name)] = 0
        starts = shape_starts([block for block in form.blocks if block.stationary], subject.y)
        if form.correlated:
            starts = [start | {"rho": rho} for start in starts for rho in CORRELATIONS]
        bounds, held = form.bounds(starts[0], fixed)
        shapes = np.array([form.shape(start) for start in starts])
        trials, heights = Screen(self._trials, floors, bounds).peaks(shapes, form.parts)
        final = fixed.keys() <= zeros | held
        chosen = trials[:1] if final and self.faithful else trials[np.diff(heights, prepend=math.inf) < -1e-3][:_KEPT]
        found = []
        for trial in chosen:
            scale, means = self._trials.concentrated(trial)
            trial[:size] *= scale * subject.units
            peak = form.params(trial.tolist()) | dict(zip(self._means, means.tolist(), strict=True))
            found.append({name + tag: value for name, value in peak.items()})
        return Peaks(found, heights.tolist(), final)
