"""An allocation scheme: everyone sends at one power, and computes just fast enough."""

import jdtfl


def half_power(key, cell, settings):
    # None for the frequencies means the lowest that meet the deadline.
    return (cell.power_min_w + cell.power_max_w) / 2, None, cell.twin_max_ratio


if __name__ == "__main__":
    grid = {"trials": 5000, "axes": {"scheme": ["proposed", half_power]}}
    print(jdtfl.run_grid(grid)["cost_vs_proposed_mean"])
