"""The fitters, as what the rest of the package needs to know of each."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Procedure:
    """`name` is that of the function in `em`, and is what a file holds."""

    name: str
    searches_orders: bool = False  # so that its path holds the best mixture of each order
    is_automatic: bool = False  # so that it has already weighed a heavy tail and separate scales
    continues_a_fit: bool = False  # so that repeating it needs the fit as a start
    if_unconverged: str = "Continue from it with em.refit(data, fit), or use em.fit_auto."
    if_tail_misfits: str = "Use em.fit_auto."


FIT = Procedure("fit", searches_orders=True)
FIT_SPLICE = Procedure(
    "fit_splice",
    searches_orders=True,
    if_unconverged="Give a threshold, or use em.fit_auto.",
    if_tail_misfits="Use em.fit_auto, or a higher threshold.",
)
FIT_AUTO = Procedure(
    "fit_auto",
    searches_orders=True,
    is_automatic=True,
    if_unconverged="Look at its plots.",
    if_tail_misfits="Look at those losses, and at plots.overview(fit), before you price them.",
)
FIT_REGRESSION = Procedure("fit_regression", is_automatic=True)
REFIT = Procedure("refit", continues_a_fit=True)
YIN_LIN = Procedure("yin_lin")
LEE_LIN = Procedure("lee_lin")
VERBELEN = Procedure("verbelen")

BY_NAME = {
    procedure.name: procedure
    for procedure in (FIT, FIT_SPLICE, FIT_AUTO, REFIT, YIN_LIN, LEE_LIN, VERBELEN)
}
