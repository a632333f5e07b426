# The public API. `__init__.py` reads this list, and loads each name on first use.

from .flows.launch import run_study as run_study
from .lib.backtest.single import backtest as backtest
from .lib.concentration.analysis import measure_concentration as measure_concentration
from .lib.credit.book import read_portfolio as read_portfolio
from .lib.credit.correlation import read_correlation as read_correlation
from .lib.credit.covariates import read_covariates as read_covariates
from .lib.credit.curves import read_curves as read_curves
from .lib.credit.default_counts import read_default_counts as read_default_counts
from .lib.credit.distribution import LossDistribution as LossDistribution
from .lib.credit.lgd import BetaLgd as BetaLgd
from .lib.credit.matrices import read_transition_matrix as read_transition_matrix
from .lib.defaults.model import PoissonFactorModel as PoissonFactorModel
from .lib.errors import FitError as FitError
from .lib.errors import InputError as InputError
from .lib.errors import ObligorError as ObligorError
from .lib.errors import ObligorWarning as ObligorWarning
from .lib.io.results import open_result as open_result
from .lib.loans.generate import generate_loan_files as generate_loan_files
from .lib.loans.tape import read_loans as read_loans
from .lib.migration.analysis import calibrate as calibrate
from .lib.migration.reading import read_migrations as read_migrations
from .lib.portfolio.models.copula import Copula as Copula
from .lib.portfolio.models.creditrisk import CreditRiskPlus as CreditRiskPlus
from .lib.portfolio.simulation import risk_contributions as risk_contributions
from .lib.portfolio.simulation import simulate as simulate
from .lib.recovery.dependence.model import fit_dependence as fit_dependence
from .lib.recovery.workouts.model import fit_recovery as fit_recovery
from .lib.recovery.workouts.table import read_recoveries as read_recoveries
from .lib.recovery.workouts.trajectories import workouts_of as workouts_of

__version__: str
