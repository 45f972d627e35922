"""The named policies that need only the job counts, and what all named policies share."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np

from qenv.arrays import Array, Floats
from qenv.baselines.formulas.wait_distribution import WaitDistribution, first_come_at_one_server
from qenv.baselines.multiclass import classical
from qenv.baselines.multiclass.arguments import check_order, scale_weights
from qenv.baselines.multiclass.traffic import Traffic, as_multiclass
from qenv.baselines.policies.base import Policy
from qenv.baselines.scoring.result import Kind, Method, Score
from qenv.errors import InputError, NotApplicableError
from qenv.models.base import Averages, Model
from qenv.multiclass.model import serve_in_order


class MulticlassPolicy(Policy):
    """A policy that never idles while work waits, scored by a formula for its mean waits."""

    preemptive: ClassVar[bool | None] = None
    """The setting of pre-emption that the policy needs; None if either will do."""
    theory_kind: ClassVar[Kind] = "closed form"
    is_first_come: ClassVar[bool] = False
    ignores_phase = True

    def __init__(self, model: Model) -> None:
        self.class_count = model.class_count
        self.equip(model)

    @abstractmethod
    def exact_waits(self, traffic: Traffic) -> Floats:
        """Return each class's true mean wait."""

    def theory_waits(self, traffic: Traffic) -> Floats:
        """Return each class's mean wait as the literature gives it."""
        return self.exact_waits(traffic)

    def equip(self, model: Model) -> Model:
        """Return `model` as it is, once it is found to suit this policy."""
        if self.preemptive not in (None, as_multiclass(model).preemptive):
            raise NotApplicableError(
                f"the policy {self.name} is defined only {'with' if self.preemptive else 'without'}"
                f" pre-emption: it needs preemptive = {str(self.preemptive).lower()}"
            )
        if model.class_count != self.class_count:
            raise InputError(
                f"the policy {self.name} was made for {self.class_count} classes,"
                f" and this scenario has {model.class_count}"
            )
        return model

    def is_stable(self, model: Model) -> bool:
        return not model.is_overloaded

    def theory(self, model: Model) -> Score:
        if not self.is_stable(self.equip(model)):
            return Score.unstable(model, "theory", model.describe_overload(), kind=self.theory_kind)
        traffic = Traffic(model)
        return _score(traffic, "theory", self.theory_waits(traffic), kind=self.theory_kind)

    def closed_form(self, model: Model) -> Score | None:
        traffic = Traffic(self.equip(model))
        return _score(traffic, "exact", self.exact_waits(traffic), error_bound=0.0)

    def wait_distributions(self, model: Model) -> Sequence[WaitDistribution] | None:
        is_in_order = self.is_first_come or (self.class_count == 1 and self.actions == "discrete")
        return first_come_at_one_server(model) if is_in_order else None


def _score(traffic: Traffic, method: Method, waits: Floats, **accuracy: Any) -> Score:
    # The waits go in as they are: recovering them from the jobs loses digits in light traffic.
    jobs, model = traffic.mean_jobs(waits), traffic.model
    metrics = model.metrics(Averages(jobs, waits + traffic.sizes, waits, np.zeros_like(waits)))
    return Score(method, True, float(model.cost_weights @ jobs), metrics, **accuracy)


class Priority(MulticlassPolicy):
    """Serve the oldest job of the first class in `order` that has one."""

    name = "priority"

    def __init__(self, model: Model, order: Sequence[int]) -> None:
        super().__init__(model)
        self.order = check_order("order", order, self.class_count)
        self.parameters = {"order": list(self.order)}

    def act(self, observations: Array) -> Array:
        return serve_in_order(np.array(self.order), observations)

    def exact_waits(self, traffic: Traffic) -> Floats:
        return classical.priority_waits(traffic, self.order)


class CMu(Priority):
    """Priority by falling holding cost times service rate."""

    name = "c-mu"

    def __init__(self, model: Model) -> None:
        super().__init__(model, c_mu_order(model))


def c_mu_order(model: Model) -> list[int]:
    """Return the classes by falling holding cost times service rate; ties go to the lower index."""
    # Rounded, so that 3 * 0.1 ties with 0.3 * 1.
    indices = [float(f"{each.cost * each.service_rate:.12g}") for each in model.classes]
    return sorted(range(model.class_count), key=lambda job_class: -indices[job_class])


class FixedWeights(MulticlassPolicy):
    """Give every job its class's weight, whatever the state."""

    actions = "weights"
    theory_kind: ClassVar[Kind] = "approximation"

    def __init__(self, model: Model, weights: Sequence[float]) -> None:
        super().__init__(model)
        self.weights = scale_weights("weights", weights, self.class_count)
        self.parameters = {"weights": [float(weight) for weight in weights]}

    def act(self, observations: Array) -> Array:
        return np.tile(2 * self.weights - 1, (len(observations), 1))

    def theory_waits(self, traffic: Traffic) -> Floats:
        from qenv.baselines.multiclass.interpolation import interpolate

        return interpolate(traffic, self.weights).mean_waits()


class RelativePriority(FixedWeights):
    """Draw the next job to start with a probability in proportion to its weight."""

    name = "relative-priority"
    preemptive = False

    def exact_waits(self, traffic: Traffic) -> Floats:
        return classical.weighted_waits(traffic, self.weights)


class Dps(FixedWeights):
    """Serve all jobs at once, each at a rate in proportion to its weight."""

    name = "dps"
    preemptive = True

    def exact_waits(self, traffic: Traffic) -> Floats:
        from qenv.baselines.multiclass import dps

        return dps.mean_waits(traffic, self.weights)


class ProcessorSharing(Dps):
    """Serve all jobs at once, at equal rates."""

    name = "processor-sharing"
    theory_kind = "closed form"

    def __init__(self, model: Model) -> None:
        super().__init__(model, [1.0] * model.class_count)
        self.parameters = {}

    def theory_waits(self, traffic: Traffic) -> Floats:
        return classical.processor_sharing_waits(traffic)
