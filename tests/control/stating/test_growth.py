"""Stating and transcribing take work in proportion to the problem. It is counted in calls, which no machine alters."""

import cProfile
import pstats

import pytest

from casppd import control


def with_states(count):
    ocp = control.Problem()
    for k in range(count):
        x = ocp.state(f"x{k}")
        ocp.set_der(x, ocp.control(f"u{k}") - x)
        ocp.subject_to(ocp.initial(x) == 1)
        ocp.subject_to(x <= 2, penalty=1)
    return ocp


def with_phases(count):
    ocp = control.Problem(final_time=(0.1, 1, 2))
    phases = [ocp, *(ocp.phase(f"leg {k}", (0.1, 1, 2)) for k in range(1, count))]
    cost = 0
    for k, phase in enumerate(phases):
        x, u = phase.state("x"), phase.control("u")
        phase.set_der(x, u + phase.t)
        ocp.subject_to(phase.final(x) == k)
        cost += phase.integral(u**2)
    ocp.minimize(cost)
    return ocp


def calls(function, *arguments):
    profile = cProfile.Profile()
    result = profile.runcall(function, *arguments)
    return result, pstats.Stats(profile).total_calls


@pytest.mark.parametrize("problem", [with_states, with_phases])
def test_eight_times_the_size_takes_about_eight_times_the_calls(problem):
    counts = {}
    for size in (2, 8, 64):  # the first fills caches
        ocp, stating = calls(problem, size)
        counts[size] = stating, calls(ocp.transcribe, control.Radau(2))[1]
    assert all(large < 10 * small for small, large in zip(counts[8], counts[64], strict=True)), counts
