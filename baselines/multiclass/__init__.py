"""The multiclass queue's theory: exact moments, approximations and the performance polytope."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
