"""One fit on every device of a SLURM job. job.sh starts this file once for each GPU."""

import argparse

import jax

import hmcjax


def fit(trace, out, **settings):
    # This must come before anything that touches a device.
    jax.distributed.initialize(cluster_detection_method="slurm")
    # Every process makes the same call and gets the whole result. Only the first writes files.
    posterior = hmcjax.recover(trace, seed=0, out=out, resume=True, **settings)
    if jax.process_index() == 0:
        print(posterior)
    return posterior


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace")
    parser.add_argument("--pulses", type=int)
    parser.add_argument("--field", type=float, help="in gauss")
    parser.add_argument("--sites", help="a table of sites (default: the diamond lattice)")
    parser.add_argument("--out", required=True, help="a folder that every node can see")
    given = parser.parse_args()
    fit(
        hmcjax.read_trace(given.trace, pulses=given.pulses, field_gauss=given.field),
        given.out,
        sites=hmcjax.read_sites(given.sites) if given.sites else None,
    )
