"""Net (relative) survival for lifelines and scikit-learn."""

from netsurv_sk import datasets
from netsurv_sk._copulas.base import Copula
from netsurv_sk._copulas.families import Clayton, Frank, Gaussian, Gumbel, Independence
from netsurv_sk._copulas.rotated import Rotated
from netsurv_sk._core.errors import EstimateWarning, NetSurvivalWarning, RateTableWarning
from netsurv_sk._estimators.copula_pohar_perme import CopulaPoharPerme
from netsurv_sk._estimators.crude import CrudeMortalityFitter
from netsurv_sk._estimators.expected import expected_sample_size, life_expectancy
from netsurv_sk._estimators.pohar_perme import PoharPermeFitter
from netsurv_sk._estimators.relative import EdererIFitter, EdererIIFitter, HakulinenFitter
from netsurv_sk._estimators.weighted_kaplan_meier import WeightedKaplanMeierFitter
from netsurv_sk._files.cohorts.read import read_cohort
from netsurv_sk._files.rates.read import read_rate_table
from netsurv_sk._inference.logrank import net_logrank_test, pairwise_net_logrank_test
from netsurv_sk._inference.misclassification import misclassification_test
from netsurv_sk._inference.sensitivity import sensitivity_analysis
from netsurv_sk._models.parametric import ParametricNetSurvival
from netsurv_sk._models.regression import ExcessHazardRegression
from netsurv_sk._rates.table import RateTable
from netsurv_sk._rates.transformer import RateTableTransformer
from netsurv_sk._registry.follow_up import follow_up_from_dates
from netsurv_sk._registry.plot import plot_survival_table
from netsurv_sk._registry.standardized import AgeStandardized
from netsurv_sk._registry.table import survival_table

__version__ = "0.1.0"

__all__ = [
    "AgeStandardized",
    "Clayton",
    "Copula",
    "CopulaPoharPerme",
    "CrudeMortalityFitter",
    "EdererIFitter",
    "EdererIIFitter",
    "EstimateWarning",
    "ExcessHazardRegression",
    "Frank",
    "Gaussian",
    "Gumbel",
    "HakulinenFitter",
    "Independence",
    "NetSurvivalWarning",
    "ParametricNetSurvival",
    "PoharPermeFitter",
    "RateTable",
    "RateTableTransformer",
    "RateTableWarning",
    "Rotated",
    "WeightedKaplanMeierFitter",
    "datasets",
    "expected_sample_size",
    "follow_up_from_dates",
    "life_expectancy",
    "misclassification_test",
    "net_logrank_test",
    "pairwise_net_logrank_test",
    "plot_survival_table",
    "read_cohort",
    "read_rate_table",
    "sensitivity_analysis",
    "survival_table",
]
