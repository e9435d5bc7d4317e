"""The results of `ratereg.fit_many`."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._base.messages import Note, attempt, listing, warn
from .._base.options import Choices, Seed
from .._estimands.base import Estimand
from .._estimands.omitted import Omitted
from .._hypotheses.heterogeneity import equal_effects
from .._hypotheses.multiplicity import read_tests
from .._resampling.execution import Execution
from .._tables.records import Entries
from .._tables.table import table
from .base import Results
from .cells import Cell, cell_warnings, different_controls, refuse_if_all_failed
from .to_pandas import TIDY_COLUMNS, tidy_rows


class ManyFits(Mapping[Any, Any]):
    """The results of `ratereg.fit_many`: an immutable mapping.

    The keys are the outcomes' names or, with ``by=``, pairs of a name and a subgroup's label. The
    values are the results of each fit. The methods `relative`, `standardized`, `contrast` and
    `using` apply to every fit, and give another such mapping; a fit for which that is impossible is
    left out with a warning.
    """

    def __init__(self, cells: list[Cell]) -> None:
        self._cells = cells
        self._fits = [(cell, cell.results) for cell in cells if isinstance(cell.results, Results)]
        self._results = {cell.key: results for cell, results in self._fits}

    def __getitem__(self, key: Any) -> Any:
        if key not in self._results:
            reasons = (f"could not be estimated: {c.results}" for c in self._cells if c.key == key)
            other = f"is not a fit. The keys are {listing(self._results, most=10)}."
            raise KeyError(f"{key!r} {next(reasons, other)}")
        return self._results[key]

    def __getattr__(self, name: str) -> NoReturn:
        hint = " Use ratereg.table(fits) or fits.to_frame(), or take one fit by its key."
        raise AttributeError(f"The results of fit_many have no {name!r}.{hint}")

    def __iter__(self) -> Iterator[Any]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return repr(table(self, layout="outcomes"))

    def _repr_html_(self) -> str:
        return table(self, layout="outcomes").to_html()

    @property
    def _titled(self) -> Entries:
        """Every cell for a table or plot, with a blank for each that could not be fitted."""
        fullest = max(
            (res._estimand for _, res in self._fits), key=lambda e: len(e.fitted.info.arms)
        )
        family = self._fits[0][1]._estimates.measure.name
        return [
            (
                title._replace(family=family),
                res._estimand
                if isinstance(res, Results)
                else Omitted(fullest.fitted, fullest, str(name)),
            )
            for name, title, res in self._cells
        ]

    def _each(self, derive: Callable[[Results], Results]) -> "ManyFits":
        cells = [cell._replace(results=attempt(derive, res)) for cell, res in self._fits]
        refuse_if_all_failed(cells)
        warn(cell_warnings(cells, [cell for cell, _ in self._fits]))
        derived = {cell.key: cell for cell in cells}
        return ManyFits([derived.get(cell.key, cell) for cell in self._cells])

    def relative(self, kind: str = "ratio") -> "ManyFits":
        """Each fit's ratios of means or of odds; see `Results.relative`."""
        return self._each(lambda res: res._relative(kind))

    def standardized(self) -> "ManyFits":
        """Each fit's effects over its own control arm's SD; see `Results.standardized`."""
        return self._each(Results._standardized)

    def contrast(self, contrasts: Any) -> "ManyFits":
        """The same contrasts in each fit; see `Results.contrast`."""
        # The contrasts refer to the effects of a fit that has all arms, as a subgroup may not.
        by_size = sorted((res._estimates for _, res in self._fits), key=lambda r: len(r.terms))
        fullest = {(r.info.treatment, r.info.outcome): r for r in by_size}

        def derive(res: Results) -> Results:
            info = res._estimates.info
            return res._contrast(contrasts, fullest[info.treatment, info.outcome])

        return self._each(derive)

    def using(
        self,
        *,
        estimator: str | None = None,
        cov_type: str | None = None,
        dist: str | None = None,
        use_correction: bool | None = None,
    ) -> "ManyFits":
        """Each fit under another method; see `Results.using`. A fit that failed is not retried."""
        changes = Choices(estimator, cov_type, dist, use_correction)  # type: ignore[arg-type]
        return self._each(lambda res: res._using(changes))

    def to_frame(
        self,
        adjust: str | None = None,
        *,
        alpha: float = 0.05,
        reps: int | str | None = None,
        seed: Seed = None,
        executor: Executor | None = None,
        progress: bool = True,
    ) -> pd.DataFrame:
        """One row for each outcome, subgroup and effect that was estimated.

        Parameters
        ----------
        adjust : {"holm", "hochberg", "westfall-young", "bh", "by"}, optional
            Adjust the p-values, with all rows as one family. The first three methods control the
            familywise error rate, and the other two the false discovery rate. ``"westfall-young"``
            re-randomizes treatment, which gains power when outcomes are correlated.
        alpha : float, default 0.05
            The intervals, which are not adjusted, have level ``1 - alpha``.
        reps, seed, executor, progress
            For ``"westfall-young"``, as in a fit's ``randomization_test``.

        Returns
        -------
        DataFrame
            With ``outcome``, ``group``, the columns of a fit's ``compare()``, ``control_mean``
            (as observed, with any weights), ``nobs`` and, if asked for, ``p_adjusted``. For a
            ratio, ``std_error`` is that of the logarithm.
        """
        adjusted = read_tests(adjust, reps, seed, Execution(executor, progress))[0]
        rows = [
            (cell.name, cell.group, *row, res._estimates.observed.mean[0], res.nobs)
            for cell, res in self._fits
            for row in tidy_rows(res._estimates, alpha)
        ]
        columns = ["outcome", "group", *TIDY_COLUMNS, "control_mean", "nobs"]
        frame = pd.DataFrame(rows, columns=columns)
        if adjusted:
            family = [res._estimand for _, res in self._fits]
            frame["p_adjusted"] = np.concatenate(adjusted(family))
        return frame

    def heterogeneity(self) -> pd.DataFrame:
        """Test that each effect is the same in all subgroups.

        Wald's statistic is referred to Welch's F distribution or, if clusters span subgroups, to
        Hotelling's. Ratios are compared on the log scale. A subgroup whose standard error is zero
        is left out, with a warning.

        Returns
        -------
        DataFrame
            With ``outcome``, ``term``, Wald's ``statistic``, its ``df``, the ``p_value`` and the
            denominator degrees of freedom ``df_denom``.
        """
        if not self._cells[0].title.group:
            raise ValueError("heterogeneity() compares subgroups. Pass by= to fit_many().")
        if notes := different_controls(self._cells):
            raise ValueError(notes[0].text)
        effects: dict[tuple[Any, Any], tuple[str, list[tuple[Estimand, int]]]] = {}
        exact = []
        for cell, res in self._fits:
            result = res._estimates
            for k, (term, key) in enumerate(zip(result.terms, result.keys, strict=True)):
                _, groups = effects.setdefault((cell.name, key), (term, []))
                groups += [(res._estimand, k)] * bool(result.std_error[k] > 0)
            exact += [cell.describe()] * (not (result.std_error > 0).all())
        rows = [
            (name, term, *equal_effects(groups)) for (name, _), (term, groups) in effects.items()
        ]
        columns = ["outcome", "term", "statistic", "df", "p_value", "df_denom"]
        frame, messages = pd.DataFrame(rows, columns=columns), []
        if doubtful := [cell.describe() for cell, res in self._fits if res._estimates.caution]:
            messages.append(
                f"The standard errors of {'; '.join(doubtful)} are not valid (see their notes), so "
                "neither is the test. Merge some subgroups, or compare the intention-to-treat "
                "effects."
            )
        if exact:
            messages.append(
                f"The test leaves out {'; '.join(exact)}, where a standard error is zero or "
                "missing. It says nothing of the effect there."
            )
        if len(untested := frame["outcome"][frame["p_value"].isna()].unique()):
            messages.append(
                f"The subgroups of {listing(untested)} cannot be compared where the p-value is "
                "missing: only one has an effect with a standard error, or they share too few "
                "clusters. Merge some subgroups."
            )
        warn(Note("heterogeneity untested", message) for message in messages)
        return frame
