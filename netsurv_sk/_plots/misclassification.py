"""The misclassification test's process."""

from typing import Any

import pandas as pd

from netsurv_sk._core.normal import normal_quantile
from netsurv_sk._plots.axes import Axes, time_label


def plot_process(process: pd.DataFrame, alpha: float, time_unit: str, ax: Any) -> tuple[Axes, Axes]:
    import matplotlib.pyplot as plt

    above, below = plt.subplots(2, sharex=True, layout="constrained")[1] if ax is None else ax
    shown = process.iloc[:: 1 + len(process) // 10_000]
    reach = normal_quantile(alpha) * shown["std_error"]
    band = f"{1 - alpha:.0%} range if causes are right"
    above.fill_between(shown.index, -reach, reach, color="0.85", label=band)
    above.plot(shown["z"], label="Z(t)")
    above.set_ylabel("Reported less expected\nhazard of other causes")
    above.legend()
    below.semilogy(shown["p"].clip(lower=1e-16))
    below.axhline(alpha, color="0.4", linestyle="--")
    below.set(xlabel=time_label(time_unit), ylabel="p(t)")
    return above, below
