"""Experiments on the estimators and the models. A new study is one file, and one line here."""

from ghdask.analyses.studies.copula_recovery import CopulaRecovery
from ghdask.analyses.studies.estimation import Estimation
from ghdask.analyses.studies.estimators import Estimators
from ghdask.analyses.studies.study import Study
from ghdask.analyses.studies.subadditivity import Subadditivity
from ghdask.analyses.studies.tail_index import TailIndex
from ghdask.analyses.studies.tail_quantiles import TailQuantiles
from ghdask.analyses.studies.thinning import Thinning
from ghdask.analyses.studies.threshold import CollectionThreshold

STUDIES: dict[str, type[Study]] = {
    "estimators": Estimators,
    "estimation": Estimation,
    "thinning": Thinning,
    "tail-index": TailIndex,
    "tail-quantiles": TailQuantiles,
    "subadditivity": Subadditivity,
    "threshold": CollectionThreshold,
    "copula-recovery": CopulaRecovery,
}
