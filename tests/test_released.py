"""A program written against a release keeps working.

`released.json` holds every name, signature and flag of one version. To add to them, raise the
version and run ``python tests/test_released.py``, which refuses to record a break.
"""

import inspect
import json
from pathlib import Path

import pytest
from lifelines.fitters import UnivariateFitter
from packaging.version import Version

import netsurv_sk as ns
from netsurv_sk._analyses.tau import TauResult
from netsurv_sk._command.options import make_parser

RECORD = Path(__file__).with_name("released.json")
COPULA_HOOKS = ("_theta_from_tau", "_cdf", "_partial_u", "_partial_v")
HOSTS = (
    "BaseEstimator",
    "TransformerMixin",
    "UnivariateFitter",
    "StatisticalResult",
    "UserWarning",
)


def signature(function):
    """Each parameter as "name" or "name=default", after "*" if it is keyword-only."""
    parameters = inspect.signature(function).parameters.values()
    return [
        "*" * (p.kind is p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
        for p in parameters
        if p.name != "self"
    ]


def returned_types():
    df = ns.datasets.make_cohort(200, max_time=3, random_state=0)
    results = (
        ns.datasets.load_rate_table("slopop").life(70, 2000, sex="male"),
        ns.misclassification_test("time", "status", df, "cause", rate_table="slopop"),
        ns.sensitivity_analysis(
            ns.CopulaPoharPerme("slopop"), "time", "status", df, taus=[0], times=1
        ),
    )
    return {type(result).__name__: result for result in results} | {"TauResult": TauResult}


def members(name, item, own):
    names = [m for m in dir(item) if m[0] != "_" or (name == "Copula" and m in COPULA_HOOKS)]
    if own:  # what the hosts add in their releases is no growth of ours
        bases = (item if inspect.isclass(item) else type(item)).__mro__
        hosts = [base for base in bases if not base.__module__.startswith("netsurv_sk")]
        names = [m for m in names if not any(hasattr(base, m) for base in hosts)]
        names = [m for m in names if not m.endswith("_request")]
    found = {}
    for member in names:
        static = inspect.getattr_static(item, member)
        function = getattr(static, "__func__", static)
        ours = inspect.isfunction(function) and function.__module__.startswith("netsurv_sk")
        found[f"{name}.{member}"] = signature(getattr(item, member)) if ours else []
    return found


def surface(own=False):
    public = {name: getattr(ns, name) for name in ns.__all__ if name != "datasets"}
    public |= {f"datasets.{name}": getattr(ns.datasets, name) for name in ns.datasets.__all__}
    found = {}
    for name, item in public.items():
        warning = inspect.isclass(item) and issubclass(item, Warning)
        found[name] = [] if warning else signature(item)
        if inspect.isclass(item):
            bases = [b.__name__ for b in item.__mro__[1:] if b.__name__ in (*HOSTS, *public)]
            found |= {f"{name} is a {base}": [] for base in bases}
            found |= {} if warning else members(name, item, own)
    for name, result in returned_types().items():
        found |= members(name, result, own)
    for action in make_parser()._actions:
        for flag in action.option_strings or [action.dest]:
            found[f"netsurv-sk {flag}"] = [f"*nargs={action.nargs}", f"*default={action.default}"]
            found |= {f"netsurv-sk {flag} {choice}": [] for choice in action.choices or ()}
    return found


def still_works(old, new):
    """Old parameters keep their defaults and places, and new ones are optional."""
    positional = [p for p in old if p[0] != "*"]
    optional = all(p in old or "=" in p or p.startswith("**") for p in new)
    kept = all(p in new or p[1:] in new for p in old)
    return optional and kept and new[: len(positional)] == positional


def recorded():
    entries = json.loads(RECORD.read_text())
    return entries.pop("version"), entries


def unrecorded(version, released):
    """What has grown, if the version has not."""
    grown = [name for name, now in surface(own=True).items() if released.get(name) != now]
    return [] if Version(ns.__version__) > Version(version) else grown


def test_an_interface_that_grows_has_a_new_version():
    """The interface equals the record of its version, and planted growth is noticed."""
    version, released = recorded()
    assert unrecorded(version, released) == [], "Raise the version, and record it: see above."
    assert version == ns.__version__, "Record the new version's interface: see above."
    older = released | {"RatesAtExit": released["RatesAtExit"][:-1]}
    del older["plot_funnel"]
    assert unrecorded(version, older) == ["RatesAtExit", "plot_funnel"]
    assert unrecorded("0.0.1", older) == []


def test_everything_released_still_works():
    """Every recorded name exists, and takes the recorded arguments."""
    now, released = surface(), recorded()[1]
    assert len(released) > 500
    for name, old in released.items():  # what was inherited had lifelines' signature
        inherited = getattr(UnivariateFitter, name.rpartition(".")[2], None)
        if not old and now.get(name) and inspect.isfunction(inherited):
            released[name] = signature(inherited)
    assert [name for name in released if name not in now] == []
    assert {k: now[k] for k, old in released.items() if not still_works(old, now[k])} == {}


@pytest.mark.parametrize(
    "new", [["b=1", "a"], ["a"], ["a", "b=2"], ["a", "*b=1"], ["a", "b=1", "*c"], ["x", "b=1"]]
)
def test_a_break_is_noticed(new):
    """Each planted change of a signature counts as a break."""
    assert still_works(["a", "b=1"], ["a", "b=1", "*c=None"])
    assert not still_works(["a", "b=1"], new)


if __name__ == "__main__":
    test_everything_released_still_works()
    assert not (grown := unrecorded(*recorded())), f"Raise the version to add {grown}."
    entries = recorded()[1] | surface(own=True) | {"version": ns.__version__}
    lines = [f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries)]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
