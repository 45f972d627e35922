"""What theory says: named policies, closed forms, the exact optimum, and scores for any policy."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
