"""Methods that only apply A and its adjoint, and solve no system in A."""

from unrolled.accelerations import Inertia
from unrolled.algorithms._recipes import with_kim_correction
from unrolled.core import Layer
from unrolled.schedules import RuleLike, Schedule, theorems
from unrolled.steps import Linearised, PrimalDual


def linearised_admm(
    step_size: RuleLike = 1.0,
    relative_step: RuleLike = 0.99,
    inertia: RuleLike = 0.0,
    relaxation: RuleLike = 1.0,
    extrapolation: RuleLike = 1.0,
    memory: RuleLike = 1.0,
) -> Layer:
    """Inertial ADMM whose x-update needs no linear solve in A.

    From the point (x, z), moved by inertia:

        y  = prox of g/ρ at Ax − c + z/ρ
        z⁺ = z + ρ(Ax − c − y)
        x⁺ = prox of τf at x − τAᵀ(z⁺ + θ(z⁺ − z))

    Choose it when A has no cheap solve, as with learned filters. Its networks have fused kernels.

    Args:
        step_size: The penalty ρ. Any positive value converges, but the speed depends on it.
        relative_step: τρ‖A‖², which sets the primal step τ. It must be below 1.
        inertia: The weight of the last move, in both x and z.
        relaxation: The share of the step that is taken, between 0 and 2.
        extrapolation: θ. The convergence proof needs 1.
        memory: The share of the multiplier that is carried into the next iteration. Only 1
            converges to the solution.

    Returns:
        One iteration, as a `Layer`.

    Example:
        >>> step = torch.tensor([0.0, 0.0, 1.0, 1.0]).view(1, 1, 1, 4)
        >>> problem = unrolled.problems.TVDenoising(step, weight=0.2)
        >>> unrolled.solve(problem, linearised_admm(), tol=1e-6).x.flatten().round(decimals=2)
        tensor([0.1000, 0.1000, 0.9000, 0.9000])
    """
    schedule = Schedule(
        step_size=step_size,
        relative_step=relative_step,
        inertia=inertia,
        relaxation=relaxation,
        extrapolation=extrapolation,
        memory=memory,
    )
    return Layer(Linearised(), Inertia(), schedule.with_theorem(theorems.PRIMAL_DUAL))


def pdhg(step_size: RuleLike = 1.0, relative_step: RuleLike = 0.99) -> Layer:
    """The primal-dual hybrid gradient method (Kim 2021, §6.2).

        x⁺ = prox of τf at x − τAᵀz
        z⁺ = prox of ρg* at z + ρ(A(2x⁺ − x) − c)

    Choose it where you would `linearised_admm`, but want x updated first.

    Args:
        step_size: The dual step ρ, which is Kim's σ.
        relative_step: τρ‖A‖², which sets the primal step τ. It must be below 1.

    Returns:
        One iteration, as a `Layer`.
    """
    schedule = Schedule(step_size=step_size, relative_step=relative_step)
    return Layer(PrimalDual(), Inertia(), schedule.with_theorem(theorems.PRIMAL_DUAL))


def accelerated_pdhg(step_size: RuleLike = 1.0, relative_step: RuleLike = 0.99) -> Layer:
    """Kim's accelerated PDHG (Kim 2021, §6.2).

    It applies `accelerated_proximal_point` to one iteration of `pdhg`, so that after k iterations

        ‖fixed-point residual‖ ≤ R/k

    Choose it, with restarts, for bilinear games, on which `pdhg` circles slowly.

    Args:
        step_size: The dual step ρ, which is Kim's σ.
        relative_step: τρ‖A‖², which sets the primal step τ. It must be below 1.

    Returns:
        One iteration, as a `Layer`.
    """
    return with_kim_correction(PrimalDual(), step_size=step_size, relative_step=relative_step)
