"""Everything that differs between PyMC 5 with ArviZ 0.23 and PyMC 6 with ArviZ 1."""

import importlib.util
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.op import Op
from pytensor.tensor import subtensor

PYMC_5 = pm.__version__.startswith("5.")
_OLD_ARVIZ = az.__version__.startswith("0.")

if TYPE_CHECKING:
    InferenceData: TypeAlias = az.InferenceData | xr.DataTree
else:
    InferenceData = az.InferenceData if _OLD_ARVIZ else xr.DataTree

Shape: TypeAlias = Sequence[pt.TensorVariable | int]
Groups: TypeAlias = dict[str, xr.Dataset]  # an `InferenceData`, taken apart
Start: TypeAlias = dict[str, np.ndarray]  # a value for each free variable, by name
Options: TypeAlias = dict[str, Any]  # the keywords of `pm.sample`
_Tensors: TypeAlias = Sequence[pt.TensorVariable]

# The Ops that `vector[indices]` may give.
INDEXING_BY_ARRAY = (
    subtensor.AdvancedSubtensor,
    getattr(subtensor, "AdvancedSubtensor1", subtensor.AdvancedSubtensor),
)

# Giving any of these to `pm.sample` means that PyMC's NUTS is kept.
_OPTIONS_AGAINST_NUTPIE = {"step", "init", "trace", "callback", "backend", "compile_kwargs"}
_TUNING_STEPS = 1000  # the default of `pm.sample`, which nutpie does not share
_SEED_LIMIT = 2**30  # nutpie's seed is a whole number, drawn below this


class PortableOp(Op):
    """An Op that defines `gradients` and `shapes`, under whichever names PyTensor wants."""

    def gradients(self, inputs: _Tensors, outputs: _Tensors, cotangents: _Tensors) -> _Tensors:
        """The cost's gradient in each input, given its gradient in each output."""
        raise NotImplementedError(f"{type(self).__name__} has no gradient.")

    def shapes(self, input_shapes: Sequence[Shape]) -> list[Shape]:
        """The shape of each output."""
        raise NotImplementedError

    if PYMC_5:

        def L_op(self, inputs: _Tensors, outputs: _Tensors, cotangents: _Tensors) -> _Tensors:
            return self.gradients(inputs, outputs, cotangents)

    else:

        def pullback(self, inputs: _Tensors, outputs: _Tensors, cotangents: _Tensors) -> _Tensors:
            return self.gradients(inputs, outputs, cotangents)

    def infer_shape(self, *arguments: Any) -> list[Shape]:
        # The inputs' shapes come last, whatever this version of PyTensor puts before them.
        return self.shapes(arguments[-1])


def uniform_with_next_rng(size: Shape, rng: Variable) -> tuple[Variable, pt.TensorVariable]:
    """The generator's next state, and uniform draws."""
    if PYMC_5:
        return tuple(pt.random.uniform(size=size, rng=rng).owner.outputs)
    return pt.random.uniform(size=size, rng=rng, return_next_rng=True)


def groups_of(idata: InferenceData) -> Groups:
    """The groups of an `InferenceData` or a `DataTree`."""
    if isinstance(idata, xr.DataTree):
        return {str(name): node.to_dataset() for name, node in idata.children.items()}
    if not (_OLD_ARVIZ and isinstance(idata, az.InferenceData)):
        raise TypeError(f"idata must be what pm.sample returns, not {type(idata).__name__}.")
    return {name: idata[name] for name in idata.groups()}


def from_groups(groups: Groups) -> InferenceData:
    """ArviZ's own object for these groups."""
    if not _OLD_ARVIZ:
        return xr.DataTree.from_dict(groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*not defined in the InferenceData scheme")
        return az.InferenceData(**groups)


def set_group(idata: InferenceData, name: str, group: xr.Dataset) -> None:
    """Add or replace a group in place."""
    if isinstance(idata, xr.DataTree):
        idata[name] = group
    else:
        idata.extend(from_groups({name: group}), join="right")


def read_netcdf(path: Path) -> InferenceData:
    """ArviZ's own object from a file, read in full so that the file is closed."""
    with xr.open_datatree(path, engine="h5netcdf") as tree:
        return from_groups(groups_of(tree.load()))


def sample_from(model: pm.Model, start: Start, options: Options) -> InferenceData:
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
        options["compile_kwargs"] = {
            "jitter_rvs": _unstarted(model, start),
            **options.get("compile_kwargs", {}),
        }
    return pm.sample(model=model, initvals=start, nuts_sampler=sampler or "pymc", **options)


def _unstarted(model: pm.Model, start: Start | Sequence[Start]) -> set[Variable]:
    """The variables that the user added. nutpie refuses to start one exactly on its mode."""
    given = start if isinstance(start, dict) else start[0]
    return {rv for rv in model.free_RVs if rv.name not in given and rv not in given}


def _may_use_nutpie(model: pm.Model, start: Start | Sequence[Start], options: Options) -> bool:
    """Whether PyMC 6 would choose it. That has to be known, because jitter is turned off by it."""
    from pymc.sampling.mcmc import assign_step_methods

    if _OPTIONS_AGAINST_NUTPIE & set(options):
        return False
    if not isinstance(start, dict) or importlib.util.find_spec("nutpie") is None:
        return False
    if type(get_mode(None).linker).__name__ not in ("NumbaLinker", "JAXLinker"):
        return False
    _, step_methods = assign_step_methods(model)
    return list(step_methods) == [pm.NUTS]


def _nutpie_directly(model: pm.Model, start: Start, options: Options) -> InferenceData:
    """Call nutpie as `pm.sample` would, because PyMC 5 drops `initvals` on the way to it."""
    import nutpie

    quiet = options.pop("quiet", False)
    options.pop("compute_convergence_checks", None)
    rng = np.random.default_rng(options.pop("random_seed", None))
    settings = {
        "seed": int(rng.integers(_SEED_LIMIT)),
        "progress_bar": bool(options.pop("progressbar", True)) and not quiet,
        "save_warmup": not options.pop("discard_tuned_samples", True),
        **options.pop("nuts", {}),
        **(options.pop("nuts_sampler_kwargs", None) or {}),
    }
    compiled = nutpie.compile_pymc_model(
        model,
        initial_points=start,
        jitter_rvs=_unstarted(model, start),
        var_names=options.pop("var_names", None),
    )
    idata = nutpie.sample(compiled, **{"tune": _TUNING_STEPS, **settings, **options})
    # nutpie also returns the variables on their unconstrained scales, which PyMC leaves out.
    transformed = {value.name for value in model.value_vars} - set(model.named_vars)
    set_group(idata, "posterior", idata["posterior"].drop_vars(transformed, errors="ignore"))
    for name, group in _data_groups(model).items():
        set_group(idata, name, group)
    return idata


def _data_groups(model: pm.Model) -> Groups:
    """The model's observed and constant data, which PyMC 5 adds to nutpie's draws."""
    from pymc.backends import arviz as converter

    coords, dims = converter.coords_and_dims_for_inferencedata(model)
    found = {
        "observed_data": converter.find_observations(model),
        "constant_data": converter.find_constants(model),
    }
    return {
        name: az.dict_to_dataset(values, library=pm, coords=coords, dims=dims, default_dims=[])
        for name, values in found.items()
        if values
    }
