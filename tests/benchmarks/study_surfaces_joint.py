"""The joint-distribution test of every sampler, at a greater length than the test suite's.

Usage: python -m tests.benchmarks.study_surfaces_joint
"""

import numpy as np

from tests.surfaces.joint import MODELS, RESTRICTED, z_scores

if __name__ == "__main__":
    print("| Model | Statistics | Root mean square z | Largest z |")
    cases = {name: (model, {}) for name, model in MODELS.items()}
    cases |= {f"{name}, fixed and censored": (MODELS[name], options) for name, options in RESTRICTED.items()}
    for name, (model, options) in cases.items():
        z = z_scores(model, 25_000, seed=1, **options).abs()
        print(
            f"| {name} | {len(z)} | {np.sqrt((z**2).mean()):.2f} | {z.max():.1f} ({z.idxmax()}) |", flush=True
        )
