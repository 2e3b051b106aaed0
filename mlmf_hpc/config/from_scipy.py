"""SciPy's distributions, old and new, as the tables of a campaign file."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from mlmf_hpc import lazy_scipy as scipy

# A table stands for one of the newer objects if they have the same quantiles at these probabilities.
_COMPARED = np.array([1e-4, 0.03, 0.2, 0.5, 0.75, 0.97, 1 - 1e-4])
# Those may differ by this fraction of their value, plus this fraction of their range.
_TOLERANCE = 1e-7
# The exponential of a larger number is close to overflowing a double, which it does at 709.8.
_MAX_EXPONENT = 700


def _family_classes() -> tuple[type, type]:
    return scipy.stats.rv_continuous, scipy.stats.rv_discrete


def families() -> dict[str, Any]:
    """The families of distributions in `scipy.stats`, by name."""
    return {name: family for name, family in vars(scipy.stats).items() if isinstance(family, _family_classes())}


def shape_names(family: Any) -> list[str]:
    """A family's parameters, other than `loc` and `scale`."""
    return (family.shapes or "").replace(",", " ").split()


def _check_scalars(parameters: Mapping[str, Any]) -> None:
    if any(np.ndim(value) for value in parameters.values()):
        raise ValueError("has arrays for its parameters; give each input a distribution of its own")


def _named(name: str, parameters: Mapping[str, Any], **bounds: float) -> dict[str, Any]:
    _check_scalars(parameters)
    return {"distribution": "scipy", "name": name, "parameters": dict(parameters), **bounds}


def table_of(given: Any) -> Any:
    """Anything that is not from SciPy is returned as it is."""
    if isinstance(given, scipy.stats.rv_histogram):
        return _of_histogram(given)
    if hasattr(given, "xk"):
        raise ValueError("is a list of values and chances; give those as a catalogue, with the chances as its rates")
    is_newer = hasattr(given, "icdf")
    if isinstance(given, _family_classes()) or (is_newer and isinstance(given, type)):
        raise ValueError("is a family of distributions; call it with its parameters, as in stats.norm(0, 1)")
    if isinstance(getattr(given, "dist", None), _family_classes()):
        return _of_frozen(given)
    if is_multivariate(given):
        raise ValueError('is multivariate, so name its parts in the key, as in ("height", "surge")')
    if is_newer:
        return _of_newer(given)
    return given


def _of_histogram(given: Any) -> dict[str, Any]:
    return {"distribution": "histogram", "edges": given._hbins.tolist(), "weights": np.diff(given._hcdf).tolist()}


def _of_frozen(given: Any) -> dict[str, Any]:
    family = given.dist
    is_in_scipy = (
        isinstance(getattr(scipy.stats, family.name, None), type(family)) and type(family) not in _family_classes()
    )
    if not is_in_scipy:
        raise ValueError("is a class of your own, which cannot be stored; give one of scipy.stats, or a histogram")
    names = [*shape_names(family), "loc", "scale"]
    positional = dict(zip(names, given.args, strict=False))
    return _named(family.name, positional | given.kwds)


def _finite_bounds(given: Any) -> dict[str, float]:
    lower, upper = given.support()
    ends = {"lower": lower, "upper": upper}
    return {key: float(end) for key, end in ends.items() if np.isfinite(end)}


def _candidates(given: Any) -> Iterator[dict[str, Any]]:
    """The tables that one of the newer objects might stand for, going by the names of its parameters."""
    parameters = dict(getattr(given, "_original_parameters", {}))
    _check_scalars(parameters)
    parameters = {key: float(value) for key, value in parameters.items()}
    loc = parameters.get("loc", 0.0)
    scale = parameters.get("scale", 1.0)
    shapes = {key: value for key, value in parameters.items() if key not in ("loc", "scale", "lb", "ub")}
    is_truncated = "lb" in parameters or "ub" in parameters
    bounds = _finite_bounds(given) if is_truncated else {}

    mu = shapes.get("mu", 0.0)
    sigma = shapes.get("sigma", 1.0)
    yield _named("norm", {"loc": loc + scale * mu, "scale": abs(scale) * sigma}, **bounds)
    yield _named("lognorm", {"s": sigma, "loc": loc, "scale": scale * np.exp(min(mu, _MAX_EXPONENT))}, **bounds)
    if shapes.keys() == {"a", "b"}:
        low, high = sorted([loc + scale * shapes["a"], loc + scale * shapes["b"]])
        yield _named("uniform", {"loc": low, "scale": high - low}, **bounds)
    for name, family in families().items():
        if name in ("levy_stable", "kstwo") or set(shape_names(family)) != shapes.keys():
            continue
        if isinstance(family, scipy.stats.rv_continuous):
            yield _named(name, shapes | {"loc": loc, "scale": scale}, **bounds)
        else:
            yield _named(name, shapes | {"loc": loc}, **bounds)


def _of_newer(given: Any) -> dict[str, Any]:
    """These do not say which family they are, so it is found by their quantiles."""
    for table in _candidates(given):
        with suppress(ValueError, TypeError, OverflowError), np.errstate(all="ignore"):
            frozen = getattr(scipy.stats, table["name"])(**table["parameters"])
            wanted = given.icdf(_COMPARED)
            low, high = frozen.cdf([table.get("lower", -np.inf), table.get("upper", np.inf)])
            quantiles = frozen.ppf(low + _COMPARED * (high - low))
            if np.allclose(quantiles, wanted, rtol=_TOLERANCE, atol=_TOLERANCE * np.ptp(wanted)):
                return table
    raise ValueError(
        "is a mixture or a transformation that cannot be stored; give the plain distribution, and transform its "
        "values in the model"
    )


def is_multivariate(given: Any) -> bool:
    return type(given).__name__ == "multivariate_normal_frozen"


def of_multivariate(names: list[str], given: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The tables of the inputs, and that of their dependence."""
    if len(names) != len(given.mean):
        raise ValueError(f"has {len(given.mean)} parts, so its key needs as many names, as in ('height', 'surge')")
    stds = np.sqrt(np.diag(given.cov))
    inputs = {}
    for name, mean, std in zip(names, given.mean.tolist(), stds.tolist(), strict=True):
        inputs[name] = {"distribution": "normal", "mean": mean, "std": std}
    matrix = (given.cov + given.cov.T) / 2 / np.outer(stds, stds)
    np.fill_diagonal(matrix, 1)
    correlation = matrix.tolist() if len(names) > 2 else float(matrix[0, 1])
    return inputs, {"inputs": names, "family": "gaussian", "correlation": correlation}
