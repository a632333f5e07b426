# The public API. `__init__.py` reads this list, and loads each name on first use.

from .api.backtests import backtest as backtest
from .api.backtests import backtest_pd as backtest_pd
from .api.backtests import rolling_backtest as rolling_backtest
from .api.capital import bridge as bridge
from .api.capital import capital as capital
from .api.capital import risk_contributions as risk_contributions
from .api.capital import simulate as simulate
from .api.concentration import measure_concentration as measure_concentration
from .api.deals import explain as explain
from .api.deals import price as price
from .api.defaults import PoissonFactorModel as PoissonFactorModel
from .api.macro import stress as stress
from .api.migration import calibrate as calibrate
from .api.migration import read_migrations as read_migrations
from .api.readers import read_correlation as read_correlation
from .api.readers import read_covariates as read_covariates
from .api.readers import read_curves as read_curves
from .api.readers import read_default_counts as read_default_counts
from .api.readers import read_portfolio as read_portfolio
from .api.readers import read_transition_matrix as read_transition_matrix
from .api.recovery import fit_dependence as fit_dependence
from .api.recovery import fit_recovery as fit_recovery
from .api.recovery import generate_loan_files as generate_loan_files
from .api.recovery import read_loans as read_loans
from .api.recovery import read_recoveries as read_recoveries
from .api.recovery import workouts_of as workouts_of
from .api.studies import open_result as open_result
from .api.studies import run_study as run_study
from .api.studies import session as session
from .api.temperatures import sst as sst
from .api.valuation import valuation as valuation
from .lib.credit.distribution import LossDistribution as LossDistribution
from .lib.credit.lgd import BetaLgd as BetaLgd
from .lib.credit.models import CreditModel as CreditModel
from .lib.errors import FitError as FitError
from .lib.errors import InputError as InputError
from .lib.errors import ObligorError as ObligorError
from .lib.errors import ObligorWarning as ObligorWarning
from .lib.portfolio.models.copula import Copula as Copula
from .lib.portfolio.models.creditrisk import CreditRiskPlus as CreditRiskPlus

__version__: str
