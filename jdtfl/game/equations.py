"""The time and energy of one client and its twin: equations (5) to (7) and (11).

Equations (8) to (10), from the received signal to the upload time, are in `radio/rates.py`. Each
argument has a value for each client, or for one.
"""

from jaxtyping import Array, ArrayLike

from jdtfl.numerics.derivatives import positive_part


def local_gigacycles(gigacycles: Array, twin_ratio: Array) -> Array:
    """Return the work C = c(1 − v)D that stays on a client.

    Args:
        gigacycles: The work c·D of all its samples.
        twin_ratio: The share v of the samples that its twin takes.
    """
    return gigacycles * positive_part(1 - twin_ratio)


def compute_time_s(local_gigacycles: Array, freq_ghz: Array) -> Array:
    """Return the time t = C / f of local training, equation (5).

    Args:
        local_gigacycles: The work C = c(1 − v)D.
        freq_ghz: The CPU frequency f.

    Example:
        >>> compute_time_s(7.0, 2.0)
        3.5
    """
    return local_gigacycles / freq_ghz


def compute_energy_j(local_gigacycles: Array, freq_ghz: Array, gigacycle_j: Array) -> Array:
    """Return the energy e = (τ/2)·C·f² of local training, equation (6).

    Args:
        local_gigacycles: The work C = c(1 − v)D.
        freq_ghz: The CPU frequency f.
        gigacycle_j: The energy of one gigacycle at one gigahertz, which is 10²⁷·τ/2.

    Example:
        >>> round(compute_energy_j(7.0, 2.0, 1e27 * 2e-28 / 2), 6)
        2.8
    """
    return gigacycle_j * local_gigacycles * freq_ghz**2


def twin_gigacycles(gigacycles: Array, twin_ratio: Array, fixed_gigacycles: Array) -> Array:
    """Return the work c(vD + ε) that the server does for a client's digital twin.

    Args:
        gigacycles: The work c·D of all the client's samples.
        twin_ratio: The share v of the samples that the twin takes.
        fixed_gigacycles: The work c·ε, where ε is the twin's error in the data size.
    """
    return gigacycles * twin_ratio + fixed_gigacycles


def twin_time_s(twin_gigacycles: Array, allotted_ghz: ArrayLike) -> Array:
    """Return the time t = c(vD + ε) / (α·f_S) that the server trains a twin for, equation (7).

    For the sum of all twins' work on the whole CPU, this is their common time (28).

    Args:
        twin_gigacycles: The work c(vD + ε).
        allotted_ghz: The twin's share α of the server's CPU frequency f_S.

    Example:
        >>> twin_time_s(3.0, 0.25 * 100)
        0.12
    """
    return twin_gigacycles / allotted_ghz


def upload_energy_j(power_w: Array, upload_s: Array) -> Array:
    """Return the energy e = p·t of an upload, equation (11).

    Args:
        power_w: The transmit power p.
        upload_s: The upload time t of equation (10).

    Example:
        >>> upload_energy_j(0.1, 0.5)
        0.05
    """
    return power_w * upload_s
