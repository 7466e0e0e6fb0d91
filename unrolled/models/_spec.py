"""The plain data from which a model is rebuilt. Only a `_target_` in it can name code."""

import inspect
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor, nn

from unrolled import algorithms, steps
from unrolled._utils.checks import require_fields, require_nonnegative
from unrolled._utils.plugins import Registry
from unrolled._utils.targets import TARGET, instantiate
from unrolled.core import Layer, Network, unroll
from unrolled.errors import InputError
from unrolled.models._shrinkages import around, needs_of
from unrolled.regularisers import KNOTS, PlugAndPlay
from unrolled.schedules import Power, Rule, Vanishing
from unrolled.steps import Step

REFERENCE_SIGMA = 25 / 255
ALGORITHMS = tuple(name for name in algorithms.__all__ if name != "kim_coefficients")
_RULES: dict[str, Callable[..., Rule]] = {"power": Power, "vanishing": Vanishing}
# A file is untrusted, so it must not be able to ask for more memory than a real model needs.
_LIMITS = {"depth": 2000, "filters": 1024, "filter_size": 31, "inner_iterations": 10_000}
_LIMITS |= {"levels": 4096, "knots": 4096}
_MOST_MATRIX_VALUES = 1_000_000_000
_WIDEST_BLUR = 500
_MOST_NUMBERS = 100_000_000


class Task(NamedTuple):
    """What an application registers for the `name` of a `TaskSpec`."""

    model: Any
    """A subclass of `Model`."""
    require_suited: Callable[["TaskSpec", "NetworkSpec"], None]


TASKS: Registry[str, Task] = Registry()
MODALITIES: Registry[str, Any] = Registry()


def require_task(name: str) -> None:
    if name not in TASKS:
        raise InputError(
            f"unknown task {name!r}; choose from {', '.join(TASKS.loaded)}, or register it"
        )


@dataclass(frozen=True)
class TaskSpec:
    """What a model is for, and what it was trained on. Pass it to `build`.

    For images, the regulariser's weight at the noise level σ is

        weight·(σ/(25/255))^weight_exponent

    Args:
        name: "tv" for denoising, "sparse", "deblur", "inpaint", "mri", "ct", "volume",
            "operator" for any other linear measurement of images, or the name of a `Modality` of
            your own.
        weight: The regulariser's weight; for images, at σ = 25/255.
        weight_exponent: The power of σ in that rule.
        sigma: The lowest and the highest noise level in training, as shares of white.
        isotropic: Whether TV puts both directions and all channels under one square root.
        snr: For sparse recovery, the signal-to-noise ratio in dB. None is noiseless.
        rows: For sparse recovery, the number of measurements.
        columns: For sparse recovery, the length of x.
        density: For sparse recovery, the share of x that is not zero.
        blur: For deblurring, the standard deviation of the Gaussian blur, in pixels.
        kept: For inpainting and MRI, the share of pixels or frequencies that is measured. For
            CT, the number of views over the side of the image.
        minimises_objective: Whether it was trained to minimise the objective, rather than to match
            clean signals.
        operator_profile: The range of the operators that it was trained for, as training records
            it. The model warns of an operator outside that range.
    """

    name: str = "tv"
    weight: float = 0.07
    weight_exponent: float = 1.0
    sigma: tuple[float, float] = (REFERENCE_SIGMA, REFERENCE_SIGMA)
    isotropic: bool = True
    snr: float | None = None
    rows: int = 250
    columns: int = 500
    density: float = 0.1
    blur: float = 1.6
    kept: float = 0.3
    minimises_objective: bool = True
    operator_profile: list[list[float]] | None = None

    def __post_init__(self) -> None:
        require_task(self.name)
        require_nonnegative(self.weight, "weight")
        require_fields(self, ("rows", "columns"), ("blur", "kept", "density"))
        if self.rows * self.columns > _MOST_MATRIX_VALUES or self.blur > _WIDEST_BLUR:
            raise InputError(
                f"the most allowed is {_MOST_MATRIX_VALUES:,} for rows times columns, and "
                f"{_WIDEST_BLUR} for blur"
            )
        if self.kept > 1 or self.density > 1:
            raise InputError("kept and density are shares, at most 1")
        if len(self.sigma) != 2 or not 0 < self.sigma[0] <= self.sigma[1] <= 1:
            raise InputError(
                f"sigma must be a value or [lowest, highest] in (0, 1], such as 25/255, "
                f"not {list(self.sigma)}"
            )
        object.__setattr__(self, "sigma", tuple(self.sigma))

    @property
    def modality(self) -> Any:
        """The kind of measurement that `name` stands for."""
        return MODALITIES[self.name]

    def weight_for(self, sigma: Tensor) -> Tensor:
        """The regulariser's weight for grey images at the noise level `sigma`."""
        return self.weight * (sigma / REFERENCE_SIGMA) ** self.weight_exponent


@dataclass(frozen=True)
class NetworkSpec:
    """A network as plain data: a named algorithm, and how to unroll it. Pass it to `build`.

    Args:
        algorithm: The name of a function in `unrolled.algorithms`.
        options: Its arguments. A rule is a dict of "rule", which is "power" or "vanishing", and
            that rule's own arguments.
        depth: The number of layers.
        restart: An interval, "residual" or "speed", as in `Layer.restarted`.
        learn: The coefficients to learn, as in `unroll`.
        learn_weight: Whether to learn a factor on the regulariser too.
        tied: What the layers share, as in `unroll`.
        levels: The range of levels on which coefficients depend, as in `unroll`.
        filters: How many learned filters replace the differences of TV. 0 keeps those.
        filter_size: Their side in pixels: odd, or even for a gate.
        shrinkage: What replaces the prox of g: "soft", "firm", "spline", "convex_spline",
            "colour_spline", or "gate", which has filters at three scales and reads a `Noise`.
            "grey_gate" is a gate with no filters for colour, for restoration. "mixture" is a
            learned prior for `vamp`, and "clusters" one whose neighbouring entries are coupled.
        knots: A spline's knots, as multiples of the threshold.
        adaptive: Whether thresholds are proportional to the misfit, as in `Regulariser`.
        inner_iterations: The most iterations for a step with no closed form, such as PIMM's.
        equilibrium: If given, the model solves its first layer's problem to this tolerance, in
            place of running its layers.
        prox: Your module in place of the prox of g, as {"_target_": "my.Net", its arguments}.
            One whose `forward` takes (v) or (v, sigma) denoises x itself. One that takes
            (v, threshold, level) shrinks Ax, as the modules of `unrolled.regularisers` do.
        step: Your `Step` in place of the algorithm's own, named in the same way.
        layer: Your function that returns a `Layer`, in place of `algorithm` and `options`.
    """

    algorithm: str = "ip_admm"
    options: dict[str, Any] = field(default_factory=dict)
    depth: int = 10
    restart: int | str | None = None
    learn: bool | list[str] = True
    learn_weight: bool = False
    tied: bool | list[str] = False
    levels: list[float] | None = None
    filters: int = 0
    filter_size: int = 7
    shrinkage: str | None = None
    knots: list[float] | None = None
    adaptive: bool = False
    inner_iterations: int = 10
    equilibrium: float | None = None
    prox: dict[str, Any] | None = None
    step: dict[str, Any] | None = None
    layer: dict[str, Any] | None = None

    @property
    def replaces_regulariser(self) -> bool:
        """Whether the layers bring their own regulariser, in place of the problem's."""
        return bool(self.filters or self.shrinkage or self.adaptive or self.prox)

    @property
    def is_gated(self) -> bool:
        """Whether the shrinkage is a gate, which reads a description of the noise."""
        return needs_of(self).reads_noise

    def build(self) -> Network:
        """The untrained network."""
        require_fields(self, ("depth", "inner_iterations"))
        self._require_modest()
        if self.prox is not None and self.shrinkage is not None:
            raise InputError("prox and shrinkage both replace the prox; give one")
        layer = self._layer() if self.layer is None else _made(self.layer, Layer)
        needs = needs_of(self)
        if self.replaces_regulariser and layer.step.finds_its_prior != needs.is_prior:
            raise InputError("vamp takes shrinkage=mixture or clusters, which suit nothing else")
        if self.step is not None:
            layer.step = _made(self.step, Step)
        if self.restart is not None:
            layer = layer.restarted(self.restart)  # type: ignore[arg-type]
        if self.prox is not None:
            layer.regulariser = around(self, _as_shrinkage(_made(self.prox, nn.Module)))
        elif self.replaces_regulariser:
            layer.regulariser = needs.make(self)
        learn = list(layer.schedule.rules) if self.learn is True else list(self.learn or [])
        learn += ["weight"] * self.learn_weight
        return unroll(layer, self.depth, learn=learn, tied=self.tied, levels=self.levels)

    def _require_modest(self) -> None:
        levels = self.levels[2] if self.levels is not None and len(self.levels) == 3 else 0
        knots = len(self.knots or KNOTS)
        sizes = {name: getattr(self, name, 0) for name in _LIMITS} | {
            "levels": levels,
            "knots": knots,
        }
        for name, limit in _LIMITS.items():
            if sizes[name] > limit:
                raise InputError(f"{name} is {sizes[name]}; the most allowed is {limit}")
        # What one layer holds, roughly: its filters with their basis, its splines, its tables.
        taps = self.filter_size**2 * bool(self.filters)
        numbers = taps * (taps + self.filters) + 4 * max(1, self.filters) * knots * (1 + levels)
        if needs_of(self).reads_noise:
            numbers = 40 * taps**2 + 20 * self.filters * (taps + self.filters)
        numbers += sum(map(_table_size, self.options.items()))
        if self.depth * numbers > _MOST_NUMBERS:
            raise InputError(
                f"its {self.depth} layers would hold about {self.depth * numbers:,.0f} numbers; "
                f"the most allowed is {_MOST_NUMBERS:,}"
            )

    def _layer(self) -> Layer:
        if self.algorithm not in ALGORITHMS:
            raise InputError(f"unknown algorithm {self.algorithm!r}")
        make = getattr(algorithms, self.algorithm)
        accepted = [name for name in inspect.signature(make).parameters if name != "perturbation"]
        for name in self.options.keys() - accepted:
            raise InputError(f"{self.algorithm} has no option {name!r}, only {', '.join(accepted)}")
        layer: Layer = make(**{name: _rule(value) for name, value in self.options.items()})
        return layer


def middle_sigma(task: TaskSpec) -> float:
    """The noise level to assume when none is given: the geometric mean of the task's range."""
    return math.sqrt(task.sigma[0] * task.sigma[1])


def names_no_foreign_code(target: str) -> bool:
    """Whether `target` is one of the library's steps, which take no size that could be abused."""
    return target in {f"{steps.__name__}.{name}" for name in steps.__all__}


def _table_size(option: tuple[str, Any]) -> int:
    name, value = option
    if isinstance(value, list):
        return sum(_table_size(("", part)) for part in value)
    return value**2 if name == "h" and isinstance(value, int) else 1


def _made(node: dict[str, Any], kind: type) -> Any:
    part = instantiate(node)
    if not isinstance(part, kind):
        raise InputError(f"{node[TARGET]} gives a {type(part).__name__}, not a {kind.__name__}")
    return part


def _as_shrinkage(module: nn.Module) -> nn.Module:
    parameters = inspect.signature(module.forward).parameters
    if "threshold" in parameters:
        return module
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind is p.POSITIONAL_OR_KEYWORD
    ]
    if len(required) > 2:
        return module
    return PlugAndPlay(module, takes_sigma=len(required) == 2 or "sigma" in parameters)


def _rule(value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    arguments = dict(value)
    try:
        return _RULES[arguments.pop("rule")](**arguments)
    except (KeyError, TypeError) as error:
        raise InputError(f"{value} is not a power or vanishing rule: {error}") from error
