"""From a design and the settings to the experts that play."""

from slabagg.design.rows import Rows
from slabagg.errors import InputError
from slabagg.numerics.threads import one_blas_thread
from slabagg.online.engine.plan import Plan
from slabagg.online.planning.scales import check_curves, curves_notice
from slabagg.settings import Settings


def make_plan(rows: Rows, settings: Settings) -> Plan:
    """Choose the experts for a design. It reads no label, except for the range of a response with no stated bound."""
    if settings.algorithm == "pretrained" or settings.average == "all":
        which = "algorithm pretrained" if settings.algorithm == "pretrained" else "average all"
        raise InputError(f"{which} is a batch method: use it with fit")
    if settings.curves:
        check_curves(settings)
    # Imported late, so that a run loads only the compiled code of its own loss.
    if settings.loss == "squared":
        from slabagg.online.planning.regression import plan_regression as plan
    else:
        from slabagg.online.planning.classification import plan_classification as plan
    with one_blas_thread():
        made = plan(rows, settings)
    if settings.curves:
        made.notices.append(curves_notice(made))
    return made
