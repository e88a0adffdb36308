"""Draw the README's figure. Run from the project's root."""

import matplotlib.pyplot as plt
import numpy as np

import netsurv_sk as ns

estimator, df = (
    ns.CopulaPoharPerme("slopop", copula=ns.Frank(), variance="influence"),
    ns.datasets.load_colrec(),
)
result = ns.sensitivity_analysis(
    estimator, "time", "status", df, taus=np.linspace(-0.6, 0.6, 7), times=10
)
figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
result.plot(ax=ax).set_title("Colorectal cancer in Slovenia, by assumed dependence", fontsize=11)
figure.savefig("docs/dependence.png", dpi=130)
