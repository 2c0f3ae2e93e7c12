"""Print the table of docs/performance.md. Name sections to run only those."""

import argparse
import os
import platform
import warnings

from benchmarks import (
    cholesky,
    corners,
    fast,
    groups,
    kernels,
    large,
    mapping,
    panels,
    priors,
    readers,
    real,
    release,
)

SECTIONS = {
    "small": real.small,
    "lucas": real.lucas,
    "cold": corners.cold,
    "dummies": corners.dummies,
    "readers": readers.readers,
    "adaptive": priors.adaptive,
    "adaptive-million": priors.million,
    "subsets": priors.subsets,
    "diseases": fast.diseases,
    "bym2": mapping.new_york,
    "probit": mapping.katrina,
    "grid": mapping.grid,
    "produc": panels.produc,
    "panels": panels.counties,
    "counts": fast.counts,
    "mess-counts": fast.mess_counts,
    "responses": fast.responses,
    "cholesky": cholesky.cholesky,
    "groups": groups.groups,
    "release": release.release,
    "release-large": release.largest_maps,
    "op": kernels.op,
    "nuts": kernels.nuts,
    "nuts-counties": kernels.counties,
    "nuts-start": kernels.starting,
    "profile": large.profile,
    "mess": large.mess,
    "determinant": large.determinant,
    "accuracy": large.accuracy,
    "scaling": large.scaling,
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", choices=SECTIONS, metavar="|".join(SECTIONS))
    sections = parser.parse_args().sections or SECTIONS
    os.environ["SPATIAL_ZOO_PROGRESS"] = "0"
    warnings.filterwarnings("ignore", "Places without neighbours")
    warnings.filterwarnings("ignore", module="spreg")
    print(f"Python {platform.python_version()}, {platform.machine()}, {os.cpu_count()} cores\n")
    print("| job | ours | against | result | target | met |\n|---|---|---|---|---|---|")
    for section in sections:
        for row in SECTIONS[section]():
            print(row, flush=True)


if __name__ == "__main__":
    main()
