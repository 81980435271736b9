"""The joint-distribution test of every sampler, at a greater length than the test suite's.

Usage: python -m tests.benchmarks.study_surfaces_joint [part of a name] [iterations]
"""

import sys

import numpy as np

from tests.surfaces import joint, joint_mixture


def studies(iterations):
    for name, model in joint.MODELS.items():
        yield name, lambda model=model: joint.z_scores(model, iterations, 1)
    for name, options in joint.RESTRICTED.items():
        model = joint.MODELS[name]
        yield f"{name}, fixed and censored", lambda m=model, o=options: joint.z_scores(m, iterations, 1, **o)
    for name, variant in joint_mixture.VARIANTS.items():
        yield f"mixture, {name}", lambda variant=variant: joint_mixture.z_scores(variant, iterations, 1)


def main(word="", iterations=25_000):
    print("| Model | Statistics | Root mean square z | Largest z |")
    for name, study in studies(int(iterations)):
        if word in name:
            z = study().abs()
            print(
                f"| {name} | {len(z)} | {np.sqrt((z**2).mean()):.2f} | {z.max():.1f} ({z.idxmax()}) |",
                flush=True,
            )


if __name__ == "__main__":
    main(*sys.argv[1:])
