"""The theory of eager and tolerant jobs on one server.

The sources are Kavitha and Sinha, "Queueing with Heterogeneous Users: Block Probability and Sojourn
times", and Chaudhary, Kavitha and Nair, "Dynamic scheduling in a partially fluid, partially lossy
queueing system". "The limit" makes eager jobs ever shorter and more frequent at a fixed load.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
