"""The linear systems of a stiff solver's steps, for a large network."""

from typing import Any

import numpy as np

from gillswarm._model.evaluate import Floats

_RESIDUAL = 1e-3  # tolerances, as a root mean square
_MOST_ITERATIONS = 12  # with more, a new preconditioner is the cheaper way


class Krylov:
    """GMRES, preconditioned by the incomplete factors of some earlier matrix.

    The complete factors of a rule-based network are a third full, and SciPy's BDF would make them
    anew at each change of its step. Where GMRES fails, they are made after all.
    """

    def __init__(self) -> None:
        self._factors: Any = None

    def solve(self, matrix: Any, right: Floats, tolerances: Floats) -> Floats:
        from scipy.sparse import linalg

        if self._factors and (found := self._iterate(matrix, right, tolerances)) is not None:
            return found
        # The diagonal mostly dominates, so an order that suits the symmetric pattern holds up.
        order: Any = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0.01}
        try:
            self._factors = linalg.spilu(matrix, drop_tol=1e-3, fill_factor=5, **order)
            if (found := self._iterate(matrix, right, tolerances)) is not None:
                return found
        except RuntimeError:  # dropping entries has made it singular
            pass
        try:
            self._factors = linalg.splu(matrix, **order)
        except RuntimeError:  # the solver then tries a shorter step
            return np.full_like(right, np.nan)
        return np.asarray(self._factors.solve(right))

    def _iterate(self, matrix: Any, right: Floats, tolerances: Floats) -> Floats | None:
        """Preconditioned from the right, so that it is the true residual that becomes small."""
        from scipy.sparse import linalg

        def apply(x: Floats) -> Floats:
            return np.asarray(matrix @ self._factors.solve(x * tolerances) / tolerances)

        scaled, failed = linalg.gmres(
            linalg.LinearOperator(matrix.shape, apply, dtype=np.float64),
            right / tolerances,
            rtol=0,
            atol=_RESIDUAL * np.sqrt(len(right)),
            restart=_MOST_ITERATIONS,
            maxiter=1,
        )
        return None if failed else np.asarray(self._factors.solve(scaled * tolerances))
