"""The kit from which every report is made: blocks, a page, charts and data files."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
