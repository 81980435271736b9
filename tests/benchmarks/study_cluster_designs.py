"""The twelve patterns of Castelloe (1998), which are six settings twice, with many replicates of each.

Run ``python -m tests.benchmarks.study_cluster_designs [replicates of each setting]``.
"""

import sys

import numpy as np

import geomrf
from tests.benchmarks.cluster_patterns import UNIT, fit, pattern, truth

SHORT = {"window": UNIT, "k_range": (1, 30), "chains": 2, "draws": 500, "warmup": 300}
MODELS = {
    "EM": geomrf.ClusterProcess(window=UNIT, restarts=2),
    "Bayes": geomrf.BayesianClusterProcess(**SHORT, edge="ignore"),
    "Bayes, edge corrected": geomrf.BayesianClusterProcess(**SHORT, edge="correct"),
}


def outcome(model, true):
    limits, p_values = model.conf_int(), model.isotropy_test()["p_value"]
    covered = [
        limits.loc[name, "lower"] <= value <= limits.loc[name, "upper"] for name, value in true.items()
    ]
    lower, upper = limits.loc["phi"]
    covered[4] = (true["phi"] - lower) % np.pi <= upper - lower
    k, bias = model.k_probabilities_, np.log(model.params_["psi"] / true["psi"])
    return [k @ k.index.to_numpy(), bias, *covered, p_values["wald"] < 0.05, p_values.get("hpd", 1) < 0.05]


def main(count=100):
    print(
        "| gamma | k | Method | Mean k | Bias of log psi "
        "| sigma11 | sigma22 | sigma12 | gamma | phi | psi | Wald | HPD |"
    )
    print("| --- " * 13 + "|")
    for gamma in (1, 1.5, 3):
        for k, psi in ((7, 0.003), (14, 0.0015)):
            for name, model in MODELS.items():
                fits = (
                    fit(model.set_params(random_state=s), pattern(1000 + s, gamma, psi, k, 100))
                    for s in range(count)
                )
                mean_k, bias, *shares = np.mean([outcome(each, truth(gamma, psi)) for each in fits], axis=0)
                cells = [f"{100 * share:.0f}" for share in shares]
                cells[3:5] = ["-", "-"] if gamma == 1 else cells[3:5]
                cells[-1] = "-" if name == "EM" else cells[-1]
                print(
                    f"| {gamma} | {k} | {name} | {mean_k:.1f} | {bias:+.2f} | {' | '.join(cells)} |",
                    flush=True,
                )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
