"""SciPy's distributions, old and new, as the tables of a campaign file."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from scipy import stats

# A table stands for one of the newer objects if they have the same quantiles here.
_COMPARED = np.array([1e-4, 0.03, 0.2, 0.5, 0.75, 0.97, 1 - 1e-4])
_FAMILIES = stats.rv_continuous, stats.rv_discrete


def _shapes(family: Any) -> list[str]:
    return (family.shapes or "").replace(",", " ").split()


def _named(name: str, parameters: Mapping[str, Any], **more: float) -> dict[str, Any]:
    if any(np.ndim(value) for value in parameters.values()):
        raise ValueError("has arrays for its parameters; give each input a distribution of its own")
    return {"distribution": "scipy", "name": name, "parameters": dict(parameters), **more}


def table_of(given: Any) -> Any:
    """Anything that is not from SciPy is returned as it is."""
    if isinstance(given, stats.rv_histogram):
        own: Any = given
        return {"distribution": "histogram", "edges": own._hbins.tolist(), "weights": np.diff(own._hcdf).tolist()}
    if hasattr(given, "xk"):
        raise ValueError("is a list of values and chances; give those as a catalogue, with the chances as its rates")
    if isinstance(given, _FAMILIES) or (isinstance(given, type) and hasattr(given, "icdf")):
        raise ValueError("is a family of distributions; call it with its parameters, as in stats.norm(0, 1)")
    if isinstance(getattr(given, "dist", None), _FAMILIES):
        family = given.dist
        if not isinstance(getattr(stats, family.name, 0), type(family)) or type(family) in _FAMILIES:
            raise ValueError("is a class of your own, which cannot be stored; give one of scipy.stats, or a histogram")
        return _named(family.name, dict(zip([*_shapes(family), "loc", "scale"], given.args, strict=False)) | given.kwds)
    if is_multivariate(given):
        raise ValueError('is multivariate, so name its parts in the key, as in ("height", "surge")')
    return _of_newer(given) if hasattr(given, "icdf") else given


def _candidates(given: Any) -> Iterator[dict[str, Any]]:
    keys = dict(getattr(given, "_original_parameters", {}))
    if any(np.ndim(value) for value in keys.values()):
        raise ValueError("has arrays for its parameters; give each input a distribution of its own")
    keys = {key: float(value) for key, value in keys.items()}
    loc = keys.pop("loc", 0.0)
    scale = keys.pop("scale", 1.0)
    is_cut = bool({"lb", "ub"} & keys.keys())
    keys = {key: value for key, value in keys.items() if key not in ("lb", "ub")}
    ends = {
        key: float(end)
        for key, end in zip(("lower", "upper"), given.support(), strict=True)
        if is_cut and np.isfinite(end)
    }
    mu = keys.get("mu", 0.0)
    sigma = keys.get("sigma", 1.0)
    yield _named("norm", {"loc": loc + scale * mu, "scale": abs(scale) * sigma}, **ends)
    yield _named("lognorm", {"s": sigma, "loc": loc, "scale": scale * np.exp(min(mu, 700))}, **ends)
    if keys.keys() == {"a", "b"}:
        low, high = sorted(loc + scale * keys[key] for key in "ab")
        yield _named("uniform", {"loc": low, "scale": high - low}, **ends)
    for name, family in vars(stats).items():
        if isinstance(family, _FAMILIES) and {*_shapes(family)} == keys.keys() and name not in ("levy_stable", "kstwo"):
            is_continuous = isinstance(family, stats.rv_continuous)
            yield _named(name, keys | {"loc": loc} | ({"scale": scale} if is_continuous else {}), **ends)


def _of_newer(given: Any) -> dict[str, Any]:
    """These do not say which family they are, so it is found by their quantiles."""
    for table in _candidates(given):
        with suppress(ValueError, TypeError, OverflowError), np.errstate(all="ignore"):
            frozen = getattr(stats, table["name"])(**table["parameters"])
            wanted = given.icdf(_COMPARED)
            low, high = frozen.cdf([table.get("lower", -np.inf), table.get("upper", np.inf)])
            if np.allclose(frozen.ppf(low + _COMPARED * (high - low)), wanted, rtol=1e-7, atol=1e-7 * np.ptp(wanted)):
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
    spreads = np.sqrt(np.diag(given.cov))
    correlation = (given.cov + given.cov.T) / 2 / np.outer(spreads, spreads)
    np.fill_diagonal(correlation, 1)
    inputs = {
        n: {"distribution": "normal", "mean": m, "std": s}
        for n, m, s in zip(names, given.mean.tolist(), spreads.tolist(), strict=True)
    }
    return inputs, {
        "inputs": names,
        "family": "gaussian",
        "correlation": correlation.tolist() if len(names) > 2 else float(correlation[0, 1]),
    }
