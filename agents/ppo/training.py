import numpy as np
from stable_baselines3.common.callbacks import BaseCallback
from qenv.agents.isolation import isolated
from qenv.agents.ppo.algorithm import AverageCostPPO
from qenv.agents.ppo.settings import Settings
from qenv.agents.scales import measure_scales
from qenv.agents.stepping import make_rows


class _Watch(BaseCallback):
    def __init__(self, progress, total):
        super().__init__()
        self.progress, self.total, self.checkpoints = progress, total, []

    def _on_step(self):
        return True

    def _on_rollout_start(self):
        done = self.model.num_timesteps
        if done >= self.total * len(self.checkpoints) / 10:
            self.checkpoints.append((done, self.model.snapshot()))
            if self.model.verbose and done:
                m = self.model
                print(f"   g={m.cost_rate:.4g} raw={m.raw:.4g} L={m.level} guard={m.guarded:.2g} S={m.rollout_buffer.count} unit={m.value_unit:.3g}")
        if self.progress:
            self.progress(done, self.total)


def train_ppo(model, *, seed, steps, limit, progress, callback=None, tensorboard_log=None, **options):
    settings = Settings.from_options(options)
    generator = np.random.default_rng(seed)
    with isolated():
        scales = measure_scales(model, generator)
        steps = steps or min(200 * 64 * 3072, 16e9 / (130 + 105 * scales.arrivals_per_step))
        size = settings.n_envs or max(16, int(steps / settings.rollouts / settings.n_steps))
        ppo = AverageCostPPO(model, make_rows(model, size), scales, settings, generator, tensorboard_log)
        watch = _Watch(progress, int(steps))
        ppo.learn(int(steps), [watch, *([callback] if callback else [])], log_interval=None)
    agent = ppo.snapshot()
    agent.seed, agent.checkpoints = seed, (*watch.checkpoints, (agent.steps, ppo.snapshot()))
    return agent
