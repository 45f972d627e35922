"""A memory is copied whole or refused, and scoring a copy leaves a learner as it was."""

import itertools
import pickle
import random
import sys
from collections import defaultdict
from types import ModuleType

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
import torch
from stable_baselines3 import DQN

import qenv
from qenv.baselines import evaluate
from qenv.baselines.policies.snapshot import Snapshot, borrowed
from qenv.wrappers import LogFeatures

TWO, CALLS, EAGER = "multiclass-two", "eager-calls", "qenv/EagerTolerant-v0"
GENERATOR = np.random.default_rng(0)


def as_dict(env):
    space = gym.spaces.Dict({"jobs": env.observation_space})
    return gym.wrappers.TransformObservation(env, lambda seen: {"jobs": seen}, space)


def cost(policy, method=None, **options):
    return evaluate(TWO, policy, method, jobs=1000, **options).cost


def in_turns(next_number):
    """Return a rule for one environment, which serves class 1 at every third decision."""

    def act(seen):
        rows = seen["jobs"] if isinstance(seen, dict) else seen
        return [int(next_number() % 3 == 0) for _ in rows]

    return act


def counter():
    count = -1

    def next_number():
        nonlocal count
        return (count := count + 1)

    return next_number


@pytest.fixture(scope="module")
def expected():
    def with_state(seen, state=0):
        return np.full(len(seen), int(state % 3 == 0)), state + 1

    return cost(with_state)


@pytest.mark.parametrize("wrappers", [None, [LogFeatures], [as_dict]])
def test_a_rule_that_counts_gets_a_count_for_each_run(wrappers, expected, monkeypatch):
    monkeypatch.delattr(cloudpickle.Pickler, "_dynamic_function_reduce")
    assert cost(in_turns(counter()), wrappers=wrappers) == expected


def test_an_iterator_is_copied_or_refused(expected):
    assert cost(in_turns(iter(range(10**9)).__next__)) == expected
    try:
        assert cost(in_turns(itertools.count().__next__)) == expected
    except qenv.NotApplicableError:
        assert sys.version_info >= (3, 12)  # Pickling one is deprecated there, and then removed.


class Unpicklable(itertools.count):
    def __reduce__(self):
        raise TypeError("no")


class Unloadable(itertools.count):
    def __reduce__(self):
        return int, ("no",)


class CountsInItsClass:
    count = 0

    def __call__(self):
        type(self).count += 1
        return self.count


@pytest.mark.parametrize(("method", "wrappers"), [(None, None), ("rollout", None), (None, as_dict)])
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Unpicklable().__next__, "Unpicklable cannot be pickled"),
        (lambda: Unloadable().__next__, "raised ValueError"),
        (lambda: (number for number in itertools.count()).__next__, "generator"),
        (CountsInItsClass, "attribute of a class"),
    ],
)
def test_a_memory_that_cannot_be_copied_is_refused(make, cause, method, wrappers):
    with pytest.raises(qenv.NotApplicableError, match=f"cannot be copied.*{cause}"):
        cost(in_turns(make()), method, wrappers=wrappers)


def test_a_pure_rule_needs_no_copy():
    calls = Unloadable()

    def first_class(seen):
        next(calls)
        return np.zeros(len(seen), int)

    assert cost(first_class, "simulation") == cost(lambda seen: 0 * seen[:, 0], "simulation")


def test_a_wrapper_that_cannot_be_copied_is_refused():
    env = gym.Wrapper(gym.make("qenv/Multiclass-v0", scenario=TWO))
    env = gym.wrappers.TransformAction(env, in_turns(Unpicklable().__next__), None)
    with pytest.raises(qenv.InputError, match="TransformAction cannot be copied"):
        cost(lambda seen: 0 * seen[:, 0], wrappers=env)


def test_a_rule_that_cannot_be_tested_on_a_batch_gets_a_copy_for_each_run():
    count = counter()

    def for_one_row(seen):
        (_,) = seen
        return [4 * (count() % 2)]

    def with_state(seen, state=0):
        return np.full(len(seen), 4 * (state % 2)), state + 1

    ours, theirs = (evaluate(CALLS, p, "rollout", jobs=1000) for p in (for_one_row, with_state))
    assert ours.cost == theirs.cost


class Coin:
    def __call__(self, seen):
        return GENERATOR.integers(2, size=len(seen))


def test_draws_are_not_taken_for_a_memory():
    env = gym.make("qenv/Multiclass-v0", scenario=TWO)
    for policy in Coin(), lambda seen: [env.action_space.sample() for _ in seen]:
        assert "two answers" in evaluate(TWO, policy, jobs=1000).details["rollout_reason"]
    unseeded = evaluate(TWO, lambda s: np.random.default_rng().integers(2, size=len(s)), jobs=1000)
    assert "taken on trust" in unseeded.details["rollout_reason"]


def test_an_installed_class_is_copied_wherever_it_is_installed(tmp_path, monkeypatch, expected):
    (tmp_path / "installed_rules-1.dist-info").mkdir()
    module = ModuleType("installed_rules")
    module.__file__ = str(tmp_path / "installed_rules.py")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    source = "class Count:\n n = -1\n def __call__(self):\n  self.n += 1\n  return self.n"
    exec(source, vars(module))
    assert cost(in_turns(module.Count())) == expected


def test_copies_of_functions_keep_their_ties_in_another_process():
    total = 0

    def add(amount, *, step=1):
        nonlocal total
        total += step if amount else 0
        return add(amount - 1) if amount else None

    sent = pickle.loads(cloudpickle.dumps(Snapshot((add, lambda: total))))
    add_to_copy, read_copy = sent.copy()
    add_to_copy(3)
    assert (read_copy(), total, sent.copy()[1]()) == (3, 0, 0)


def test_compiled_code_may_import_from_within_a_copied_function():
    def load():
        return pickle.loads(b"cmath\npi\n.")

    assert Snapshot(load).copy()() == np.pi


def score_checkpoint(policy):
    with borrowed(policy) as snapshot:
        return evaluate(CALLS, snapshot.copy(), jobs=1000)


def table_learner():
    generator = np.random.default_rng(0)
    table = defaultdict(lambda: generator.random(5))

    def policy(seen):
        return [table[min(int(row[0]), 9)].argmax() for row in seen]

    yield policy
    yield len(table), table[3].tolist(), generator.random(), random.random()


def torch_learner():
    network = torch.nn.Sequential(torch.nn.Linear(2, 5), torch.nn.Dropout(0.1))
    generator = torch.Generator().manual_seed(0)

    class Sampler:
        noise = generator

        def __call__(self, seen):
            logits = network.eval()(torch.as_tensor(seen))
            return (logits + torch.rand(logits.shape, generator=self.noise)).argmax(dim=1)

    yield Sampler()
    yield network(torch.rand(50, 2, generator=generator)).tolist()


def library_learner():
    settings = {"buffer_size": 100, "learning_starts": 16, "policy_kwargs": {"net_arch": [4]}}
    model = DQN("MlpPolicy", EAGER, seed=0, exploration_final_eps=0.3, **settings).learn(32)
    model.policy.set_training_mode(True)
    yield model.predict
    is_training = model.q_net.training
    model.learn(32, reset_num_timesteps=False)
    yield is_training, model.replay_buffer.actions.tolist(), model.q_net.q_net[0].weight.tolist()


@pytest.mark.parametrize("learner", [table_learner, torch_learner, library_learner])
def test_training_goes_on_as_if_a_checkpoint_had_not_been_scored(learner):
    def train(score):
        with borrowed(None):
            score(next(steps := learner()))
            return next(steps)

    assert train(score_checkpoint) == train(lambda policy: None)
