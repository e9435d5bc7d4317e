"""A choice of estimator, standard error and distribution."""

from typing import NamedTuple


class Method(NamedTuple):
    """One way to estimate the effects and judge them."""

    estimator: str
    cov_type: str
    dist: str
    use_correction: bool = True

    @property
    def omits_correction(self) -> bool:
        """Whether ``use_correction=False`` changes this standard error."""
        return not self.use_correction and self.cov_type in ("LD-HC2", "LD-HC3", "dbHC3")
