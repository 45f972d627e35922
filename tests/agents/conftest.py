import pytest


@pytest.fixture
def short_checks(monkeypatch):
    """Shorten the pilot, the imitation and the checks, for a test that is not about quality."""
    monkeypatch.setattr("qenv.agents.common.pilot._MOST_ENVS", 16)
    monkeypatch.setattr("qenv.agents.common.pilot._LAST_STRETCH", 512)
    monkeypatch.setattr("qenv.agents.common.checks._STEPS_PER_JOB", 4)
    monkeypatch.setattr("qenv.agents.ppo.loss.IMITATION_STEPS", 10)
