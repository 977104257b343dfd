from .problems import *
from .weights import *
from .relaxation.api import relax
from .relaxation.newton import Newton
__version__ = "0.1.0"
from .estimators import *
from .relaxation.arrow_hurwicz import ArrowHurwicz
from .relaxation.stochastic_gradient import StochasticGradient
from .search import solve
from .core.solution import Solution, Status
from .analysis import *
from .relaxation import ConicLayer
