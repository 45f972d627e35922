from .comparison.result import Comparison as Comparison
from .comparison.running import compare as compare
from .frontier_points import frontier as frontier
from .papers.reproduction import reproduce as reproduce
from .replications import replicate as replicate
from .suites import suite as suite
from .sweeps import sweep as sweep
