"""What a draw of the states costs with each engine."""


def expected_seconds(
    n_fields: int, n_basis: int, n_times: int, n_runs: int, n_layers: int = 1
) -> dict[str, float]:
    """Fitted to the `sweeps` benchmark. Timing would make a seed's draws depend on the load."""
    size, n_months = n_fields * n_basis, n_times - 1
    factorising_a_month = 10_000 + 30 * size**2 + 0.02 * size**3  # nanoseconds, as below
    iteration = n_months * size * (12 + 0.06 * n_basis) + n_runs * (100 + 0.25 * n_basis**2)
    # Layers that span the same patterns leave directions that the preconditioner handles badly.
    iterations = 150 if n_layers > 1 else 12 + n_basis / 8
    return {
        "ffbs": 1e-9 * n_months * factorising_a_month,
        "cg": 1e-9 * (250_000 + iterations * iteration),
    }


def faster_engine(n_fields: int, n_basis: int, n_times: int, n_runs: int, n_layers: int = 1) -> str:
    seconds = expected_seconds(n_fields, n_basis, n_times, n_runs, n_layers)
    return min(seconds, key=seconds.__getitem__)


def factor_bytes(n_fields: int, n_basis: int, n_months: int) -> int:
    """The memory that FFBS needs: every month's factor, and a few working blocks."""
    return 8 * (n_months + 6) * (n_fields * n_basis) ** 2
