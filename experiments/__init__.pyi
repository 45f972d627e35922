from .comparison.result import Comparison as Comparison
from .comparison.running import compare as compare
from .replications import replicate as replicate
from .suites import suite as suite
from .sweeps import sweep as sweep
