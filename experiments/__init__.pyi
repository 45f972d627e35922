from .comparison.result import Comparison as Comparison
from .comparison.running import compare as compare
from .frontiers.points import frontier as frontier
from .papers.reproduction import reproduce as reproduce
from .replications import replicate as replicate
from .suites.running import suite as suite
from .sweeps.running import sweep as sweep
