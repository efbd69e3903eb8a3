"""NMF with ARMA time-frequency activations (Hennequin, Badeau and David, 2010)."""

from tfnmf.models.arma.model import ARMANMF
from tfnmf.models.arma.result import ARMAFit

__all__ = ["ARMANMF", "ARMAFit"]
