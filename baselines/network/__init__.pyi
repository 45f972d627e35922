from .bound import lower_bound as lower_bound
from .closed_forms import jackson_jobs as jackson_jobs
from .closed_forms import priority_waits as priority_waits
from .erlang import erlang_b as erlang_b
from .erlang import erlang_c as erlang_c
from .published import published_costs as published_costs
