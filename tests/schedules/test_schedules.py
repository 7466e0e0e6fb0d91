import pytest
import torch
from support import close, shake

import unrolled
from unrolled import algorithms
from unrolled.errors import InputError, TheoremWarning
from unrolled.models._spec import ALGORITHMS
from unrolled.schedules import Nesterov, Power, Schedule, Table, Vanishing

K = torch.arange(1.0, 7, dtype=torch.float64)


@pytest.mark.parametrize("name", sorted(set(ALGORITHMS) - {"vamp", "anderson_admm"}))
def test_default_schedules_meet_their_theorems(name):
    assert "meets the conditions" in str(getattr(algorithms, name)().schedule.check())


@pytest.mark.parametrize(
    ("make", "condition"),
    [
        (lambda: algorithms.ripa(damping=2.0), "α > 2"),
        (lambda: algorithms.pimm(damping=4.0, epsilon=1.0), r"ε > 2/\(α − 2\)"),
        (lambda: algorithms.ripa(4.0, epsilon=1.2, perturbation=abs), r"ε > \(2 \+ s\)"),
        (lambda: algorithms.ip_admm(index=1.0), "grows as k²"),
        (lambda: algorithms.relaxed_admm(relaxation=2.0), "relaxation below 2"),
        (lambda: algorithms.inertial_admm(inertia=[0.2, 0.1], relaxation=1.0), "non-decreasing"),
        (lambda: algorithms.admm(Power(1.0, 1)), "constant penalty"),
        (lambda: algorithms.inertial_gradient(damping=2.0), "K₁"),
        (lambda: algorithms.fista(relative_step=1.2), "at most 1/L"),
        (lambda: algorithms.tikhonov_gradient(exponent=0.4), "1/tₖ²"),
        (lambda: algorithms.hessian_damped_gradient(correction=2.5), "β < 2√s"),
        (lambda: algorithms.pdhg(relative_step=1.0), "τσ"),
        (lambda: algorithms.inertial_proximal_point(inertia=1.0), "bounded"),
        (lambda: algorithms.accelerated_proximal_point([1.0, 2.0]), "constant step"),
        (lambda: algorithms.relaxed_inertial_proximal_point(1.0, 0.5, 0.6), "below 0.5"),
        (
            lambda: algorithms.relaxed_inertial_proximal_point(1.0, Vanishing(3), Power(3.5, -2)),
            r"β < α\(α − 2\)",
        ),
    ],
)
def test_a_fixed_schedule_outside_its_theorem_warns_and_says_where(make, condition):
    with pytest.warns(TheoremWarning, match=condition):
        verdict = make().schedule.check()
    assert not verdict and len(verdict.failed) == 1


def test_a_learned_rule_is_judged_by_its_current_constants():
    schedule = unrolled.unroll(algorithms.pimm(), 2, tied=True)[0].schedule
    assert schedule.check()
    schedule.rules["index"].scale.offset.data.fill_(-1.0)
    assert schedule.check().failed == ("ε > 2/(α − 2)",)


@pytest.mark.parametrize("tied", [False, True])
@pytest.mark.parametrize("name", ["ip_admm", "freed_ip_admm", "linearised_admm"])
@pytest.mark.parametrize("size", [1.0, 1e4])
def test_learned_coefficients_stay_in_range(name, tied, size):
    network = shake(unrolled.unroll(getattr(algorithms, name)(), 20, tied=tied), size)
    for k, layer in enumerate(network, 1):
        c = layer.schedule(torch.tensor(float(k)))
        assert 0 <= c.inertia <= 1 and 0 <= c.memory <= 1 and 0 < c.relaxation < 2
        assert 0 < c.step_size < torch.inf and 0 <= c.proximal_weight < torch.inf


def test_inertia_that_starts_clamped_at_zero_can_still_be_learned():
    schedule = unrolled.unroll(algorithms.ip_admm(damping=50.0), 1)[0].schedule
    schedule(torch.tensor(2.0)).inertia.backward()
    assert schedule.rules["inertia"].offset.grad == 1


def test_rules():
    close(Vanishing(3.0)(K), [0, 0, 0, 1 / 4, 2 / 5, 1 / 2])
    close(Vanishing(3.0, clamp=False)(K[:2]), [-2, -0.5])
    close(Power(2.0, 2, shift=1, cap=40)(K), [8, 18, 32, 40, 40, 40])
    close(Table([3.0, 1.0])(K[:4]), [3, 1, 1, 1])
    close(Nesterov()(K[:2]), [0, 0.618033989 / 2.193527085], 1e-8)


def test_levels_interpolate_in_the_logarithm_and_hold_beyond_the_ends():
    schedule = unrolled.unroll(algorithms.admm(2.0), 1, levels=(1, 4, 2))[0].schedule
    schedule.rules["step_size"].by_level.data = torch.tensor([1.0, 3.0]).log()
    levels = torch.tensor([0.0, 1.0, 2.0, 4.0, 9.0])
    close(schedule(torch.tensor(1.0), levels).step_size, [2, 2, 4, 6, 6], 1e-6)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: algorithms.admm(0.0), "positive"),
        (lambda: algorithms.admm(float("nan")), "finite"),
        (lambda: algorithms.ip_admm(step_size=-1.0), "positive"),
        (lambda: Schedule(momentum=1.0), "unknown coefficient"),
        (lambda: algorithms.general_proximal_point(torch.ones(2, 2)), "lower-triangular"),
    ],
)
def test_mistakes_are_named(mistake, cause):
    with pytest.raises(InputError, match=cause):
        mistake()
