"""Trials whose errors and costs follow a formula, so that planning can be tested without any points."""

import numpy as np

from dmrhbe.accuracy.readout import Truth
from dmrhbe.summation.directions import Directions


def truth_of(log_values, log_floor=-np.inf, evaluations=0.0, spread=0.0):
    log_values = np.asarray(log_values, float)
    work, spreads = np.full(len(log_values), evaluations), np.full(len(log_values), spread)
    fields = {"value": np.exp(log_values), "log_value": log_values, "evaluations": work}
    fields |= {"relative_stderr": np.zeros(len(work)), "below_floor": log_values < log_floor}
    return Truth(fields, log_values, log_floor, spreads)


class MadeUp:
    """Every sum is about 1. `deviation(plan)` is the normal error of an estimate, and `work(plan)` its evaluations.

    Every twelfth query loses the share `loss(plan)` of its sum.
    """

    def __init__(self, deviation, work, spread=1e-2, dimension=3, loss=None):
        self.loss = loss or (lambda plan: 0.0)
        self.directions = Directions(dimension, 10**6)
        self.deviation, self.work, self.rng, self.tried = deviation, work, np.random.default_rng(0), []
        self.evaluations, self.column_cost = 0, 1.0
        self.truth = self.survey = truth_of(np.zeros(256), spread=spread)

    def trial(self, plan, which):
        self.tried.append(plan)
        estimates = np.maximum(1 + self.deviation(plan) * self.rng.standard_normal(len(which)), 1e-9)
        estimates[::12] *= 1 - self.loss(plan)
        return truth_of(np.log(estimates), evaluations=self.work(plan))

    def sample_trials(self, queries, trials):
        return [self.trial(plan, np.arange(round(queries * share))) for plan, share in trials]
