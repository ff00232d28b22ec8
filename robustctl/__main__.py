"""The entry point of `robustctl` and `python -m robustctl`."""

import os


def main() -> None:
    # Before NumPy loads: at these matrix sizes BLAS threads cost time and vary the last digits.
    for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from robustctl.cli.main import robustctl

    robustctl(prog_name="robustctl")


if __name__ == "__main__":
    main()
