"""Which method answers a call, and by what plan. `auto` takes the cheapest that keeps the promise."""

from __future__ import annotations

import math
from collections.abc import Iterable

from dmrhbe.accuracy.promise import AUDIT_SIZES, LOWEST, Shortfall, least_guard
from dmrhbe.errors import InputError
from dmrhbe.methods.calibration import GLANCE_QUERIES
from dmrhbe.methods.caps.plan import CAPS
from dmrhbe.methods.cells.plan import CELLS, bounded_if_it_pays, tables_cost
from dmrhbe.methods.exact.plan import DENSE, EXACT, exact_plan
from dmrhbe.methods.grid.plan import GRID
from dmrhbe.methods.ivf.plan import IVF
from dmrhbe.methods.median_of_means.plan import MedianOfMeans
from dmrhbe.methods.protocol import MAX_COST_SHARE, TRIVIAL_COST, Job, Method, Plan, Trials
from dmrhbe.methods.uniform.plan import UNIFORM

# These are the values of `method=`, beside "auto". Two of them mean another estimator in the worst case.
METHODS: dict[str, Method] = {method.name: method for method in (EXACT, DENSE, CELLS, UNIFORM, IVF, CAPS, GRID)}
WORST_CASE_METHODS: dict[str, Method] = {name: MedianOfMeans(name) for name in (UNIFORM.name, CAPS.name)}

MAX_PLANNING_SHARE = 0.25  # This share of the exact sum's cost may be spent to learn whether sampling is cheaper.
MAX_SAMPLED_ATTEMPTS = 4  # After so many failed audits, the call sums exactly.


def named_method(name: str, job: Job) -> Method:
    method = WORST_CASE_METHODS.get(name, METHODS[name]) if job.guarantee == "worst_case" else METHODS[name]
    if obstacle := method.obstacle(job):
        raise InputError(f"the method {name!r} {obstacle}")
    return method


def named_plan(method: Method, job: Job, trials: Trials) -> Plan:
    plan = method.plan(job, trials, math.inf) or exact_plan(job)
    if job.guarantee == "worst_case" and plan.guarantee == "audited" and not plan.exact:
        raise InputError(f"the method {method.name!r} has no worst-case bound: use 'cells' or 'auto'")
    return plan


def cheapest_plan(job: Job, trials: Trials, methods: Iterable[Method]) -> Plan:
    """Plan the methods in the order of their quotes, for as long as one of them can win."""
    quotes = [(method.quote(job, trials), method) for method in methods if not method.obstacle(job)]
    best = DENSE.plan(job, trials, MAX_COST_SHARE * job.exact_cost) or exact_plan(job)
    stake = MAX_PLANNING_SHARE * job.m * job.exact_cost
    for quote, method in sorted(((q, method) for q, method in quotes if q), key=lambda pair: pair[0].each(job)):
        limit, spent = MAX_COST_SHARE * best.cost, trials.evaluations * job.exact_cost / job.n
        if quote.each(job) < limit and spent + quote.setup <= stake:
            best = method.plan(job, trials, limit) or best
    return best


def grid_plan(job: Job, trials: Trials) -> Plan | None:
    """A grid needs no audit and bounds every query, so it comes before all other methods where it wins."""
    return None if GRID.obstacle(job) else GRID.plan(job, trials, job.exact_cost)


def worth_planning(job: Job, audited: int = AUDIT_SIZES[0]) -> bool:
    """Tell whether an audit of so many queries, and the tables of cells, are a small stake beside the exact sum."""
    stake = (audited + 2 * LOWEST) * job.exact_cost + tables_cost(job)
    return job.m * job.exact_cost > max(TRIVIAL_COST, stake / MAX_PLANNING_SHARE)


def worst_case_plan(job: Job, trials: Trials) -> Plan:
    return (bounded_if_it_pays(job, trials) if worth_planning(job) else None) or exact_plan(job)


def uncalibrated_plan(job: Job, trials: Trials) -> Plan | None:
    """Return the worst case's plan, or the exact sum, where that costs less than a strict promise's audit."""
    if least_guard(job.rtol, job.confidence) == 1:
        return None
    plan = bounded_if_it_pays(job, trials, GLANCE_QUERIES) or exact_plan(job)
    cheaper = job.m * plan.cost < (job.probes + 2 * LOWEST) * job.exact_cost
    return plan if cheaper or not worth_planning(job, job.probes) else None


def plan_for_small_calls(job: Job, trials: Trials) -> Plan:
    """Return a plan that unaudited calls can reuse. The worst case's stands in for one that does not settle."""
    plan = CELLS.plan(job, trials, MAX_PLANNING_SHARE * job.exact_cost)
    if plan and not plan.settled:
        plan = bounded_if_it_pays(job, trials)
    return plan or exact_plan(job)


def after_failed_audit(job: Job, plan: Plan, shortfall: Shortfall, attempts: int, trials: Trials) -> Plan:
    raised = plan.raised(job, shortfall, trials) if attempts < MAX_SAMPLED_ATTEMPTS else None
    return raised if raised and (job.named or raised.cost <= job.exact_cost) else exact_plan(job)
