from .comparison.result import Comparison as Comparison
from .comparison.running import compare as compare
