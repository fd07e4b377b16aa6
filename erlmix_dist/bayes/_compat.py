"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import importlib.util
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import get_mode
from pytensor.graph.op import Op

PYMC_5 = pm.__version__.startswith("5.")
_OLD_ARVIZ = az.__version__.startswith("0.")

if TYPE_CHECKING:
    InferenceData: TypeAlias = az.InferenceData | xr.DataTree
else:
    InferenceData = az.InferenceData if _OLD_ARVIZ else xr.DataTree


class PortableOp(Op):
    """An Op that defines `gradients` and `shapes`, under whichever names PyTensor wants."""

    def gradients(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        raise NotImplementedError(f"{type(self).__name__} has no gradient.")

    def shapes(self, input_shapes: Any) -> list[Any]:
        raise NotImplementedError

    if PYMC_5:

        def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.gradients(inputs, outputs, cotangents)

    else:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
            return self.gradients(inputs, outputs, cotangents)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return self.shapes(arguments[-1])


def uniform_with_next_rng(size: Any, rng: Any) -> tuple[Any, Any]:
    """The generator's next state, and uniform draws."""
    if PYMC_5:
        return tuple(pt.random.uniform(size=size, rng=rng).owner.outputs)
    return pt.random.uniform(size=size, rng=rng, return_next_rng=True)


def groups_of(idata: Any) -> dict[str, xr.Dataset]:
    """The groups of an `InferenceData` or a `DataTree`."""
    if isinstance(idata, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in idata.children.items()}
    if not (_OLD_ARVIZ and isinstance(idata, az.InferenceData)):
        raise TypeError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


def from_groups(groups: dict[str, xr.Dataset]) -> Any:
    """ArviZ's own object for these groups."""
    if not _OLD_ARVIZ:
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        return az.InferenceData(**groups)


def set_group(idata: Any, name: str, group: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
    else:
        idata.extend(from_groups({name: group}), join="right")


def read_netcdf(path: Path) -> Any:
    """ArviZ's own object from a file, read whole so that the file is closed."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return from_groups(groups_of(tree.load()))


def sample_from(model: Any, start: dict[str, Any], options: dict[str, Any]) -> Any:
    """`pm.sample`, really starting at `start`: with no jitter, whichever the sampler."""
    options = dict(options)
    start = options.pop("initvals", None) or start
    sampler = options.pop("nuts_sampler", None)
    if sampler is None and not PYMC_5 and _may_use_nutpie(model, start, options):
        sampler = "nutpie"
    if sampler in (None, "pymc"):
        options.setdefault("init", "adapt_diag")  # which also rules nutpie out
    elif sampler in ("numpyro", "blackjax"):
        key = "nuts_sampler_kwargs" if PYMC_5 else "nuts"
        options[key] = {"jitter": False, **(options.get(key) or {})}
    elif sampler != "nutpie":
        raise ValueError(
            f"nuts_sampler must be 'pymc', 'nutpie', 'numpyro' or 'blackjax', not {sampler!r}."
        )
    elif PYMC_5:
        return _nutpie_directly(model, start, options)
    else:
        options["compile_kwargs"] = {"jitter_rvs": set(), **options.get("compile_kwargs", {})}
    return pm.sample(model=model, initvals=start, nuts_sampler=sampler or "pymc", **options)


def _may_use_nutpie(model: Any, start: Any, options: dict[str, Any]) -> bool:
    """Whether PyMC 6 would choose it. That has to be known, because jitter is turned off by it."""
    from pymc.sampling.mcmc import assign_step_methods

    own = {"step", "init", "trace", "callback", "backend", "compile_kwargs"} & set(options)
    if own or not (isinstance(start, dict) and importlib.util.find_spec("nutpie")):
        return False
    compiled = type(get_mode(None).linker).__name__ in ("NumbaLinker", "JAXLinker")
    return compiled and list(assign_step_methods(model)[1]) == [pm.NUTS]


def _nutpie_directly(model: Any, start: dict[str, Any], options: dict[str, Any]) -> Any:
    """PyMC 5 drops `initvals` on the way to nutpie."""
    import nutpie

    quiet = options.pop("quiet", False)
    options.pop("compute_convergence_checks", None)
    settings = {
        "seed": int(np.random.default_rng(options.pop("random_seed", None)).integers(2**30)),
        "progress_bar": bool(options.pop("progressbar", True)) and not quiet,
        "save_warmup": not options.pop("discard_tuned_samples", True),
        **options.pop("nuts", {}),
        **(options.pop("nuts_sampler_kwargs", None) or {}),
    }
    compiled = nutpie.compile_pymc_model(
        model, initial_points=start, jitter_rvs=set(), var_names=options.pop("var_names", None)
    )
    idata = nutpie.sample(compiled, **{"tune": 1000, **settings, **options})
    transformed = {value.name for value in model.value_vars} - set(model.named_vars)
    set_group(idata, "posterior", idata["posterior"].drop_vars(transformed, errors="ignore"))
    return idata
