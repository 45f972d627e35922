"""The theory of polling with two queues: classical closed forms, stability and the fluid model.

The fluid model follows Rawal, Kavitha and Gupta, "Optimal Surplus Capacity Utilization in Polling
Systems via Fluid Models". It is the limit of large arrival and service rates at fixed loads.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
