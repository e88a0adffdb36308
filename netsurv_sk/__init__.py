"""Net (relative) survival for lifelines and scikit-learn."""

from netsurv_sk import datasets
from netsurv_sk._analyses.contrasts import compare_survival
from netsurv_sk._analyses.expected import expected_sample_size, life_expectancy
from netsurv_sk._analyses.funnel import plot_funnel
from netsurv_sk._analyses.groups import survival_table
from netsurv_sk._analyses.logrank import net_logrank_test, pairwise_net_logrank_test
from netsurv_sk._analyses.metrics import net_brier_score, net_calibration, net_concordance
from netsurv_sk._analyses.misclassification import misclassification_test
from netsurv_sk._analyses.pseudo import pseudo_observations
from netsurv_sk._analyses.sensitivity import sensitivity_analysis
from netsurv_sk._analyses.tau import estimate_tau
from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Clayton, Frank, Gaussian, Gumbel, Independence
from netsurv_sk._copulas.rotated import Rotated
from netsurv_sk._core.errors import EstimateWarning, NetSurvivalWarning, RateTableWarning
from netsurv_sk._core.version import VERSION
from netsurv_sk._files.cohorts.read import read_cohort
from netsurv_sk._files.rates.read import read_rate_table
from netsurv_sk._fitters.models.boosting import ExcessHazardBoosting
from netsurv_sk._fitters.models.lifelines_regression import ExcessHazardFitter
from netsurv_sk._fitters.models.parametric import ParametricNetSurvival
from netsurv_sk._fitters.models.regression import ExcessHazardRegression
from netsurv_sk._fitters.nonparametric.crude import CrudeMortalityFitter
from netsurv_sk._fitters.nonparametric.life_table import LifeTableFitter
from netsurv_sk._fitters.nonparametric.pohar_perme import (
    CopulaPoharPerme,
    PoharPermeFitter,
    WeightedKaplanMeierFitter,
)
from netsurv_sk._fitters.nonparametric.reference import ReferenceAdjustedFitter
from netsurv_sk._fitters.nonparametric.relative import (
    EdererIFitter,
    EdererIIFitter,
    HakulinenFitter,
)
from netsurv_sk._fitters.nonparametric.standardized import AgeStandardized
from netsurv_sk._intake.follow_up import follow_up_from_dates
from netsurv_sk._plots.groups import plot_survival_table
from netsurv_sk._rates.at_exit import RatesAtExit
from netsurv_sk._rates.table import RateTable
from netsurv_sk._rates.transformer import RateTableTransformer
from netsurv_sk._reports.report import survival_report

__version__ = VERSION

__all__ = [
    "AgeStandardized",
    "Clayton",
    "Copula",
    "CopulaPoharPerme",
    "CrudeMortalityFitter",
    "EdererIFitter",
    "EdererIIFitter",
    "EstimateWarning",
    "ExcessHazardBoosting",
    "ExcessHazardFitter",
    "ExcessHazardRegression",
    "Frank",
    "Gaussian",
    "Gumbel",
    "HakulinenFitter",
    "Independence",
    "LifeTableFitter",
    "NetSurvivalWarning",
    "ParametricNetSurvival",
    "PoharPermeFitter",
    "RateTable",
    "RateTableTransformer",
    "RateTableWarning",
    "RatesAtExit",
    "ReferenceAdjustedFitter",
    "Rotated",
    "WeightedKaplanMeierFitter",
    "compare_survival",
    "datasets",
    "estimate_tau",
    "expected_sample_size",
    "follow_up_from_dates",
    "life_expectancy",
    "misclassification_test",
    "net_brier_score",
    "net_calibration",
    "net_concordance",
    "net_logrank_test",
    "pairwise_net_logrank_test",
    "plot_funnel",
    "plot_survival_table",
    "pseudo_observations",
    "read_cohort",
    "read_rate_table",
    "sensitivity_analysis",
    "survival_report",
    "survival_table",
]
