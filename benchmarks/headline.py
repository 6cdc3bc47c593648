"""The README's figures. They are read from the manual's tables, so that the two cannot disagree."""

from .pages import fill, rows_of


def _rounded_down(lead):
    """A cell such as "1,280x as fast", as a number with one digit: 1000."""
    digits = lead.partition("x")[0].replace(",", "")
    return int(digits[0].ljust(len(digits), "0"))


def _seconds(times):
    least, most = (round(bound(map(float, times))) for bound in (min, max))
    return f"{least} s" if least == most else f"{least} to {most} s"


def _speed():
    versions, first_answers, later_answers, _ = zip(*rows_of("speed.md", "waiting"), strict=True)
    batches = [row[3] for row in rows_of("speed.md", "peers") if row[0].startswith("A, 1")]
    leads = [_rounded_down(lead) for lead in (*later_answers, *batches)]
    ours, theirs = zip(*(cell.removesuffix(" s").split(" s against ") for cell in first_answers), strict=True)
    return (
        f"- On 1,000 to 10,000 runs of a scalar state, `CellKCQF` with about 8 cells is {min(leads):,} to "
        f"{max(leads):,} times as fast as the fastest other library's particle filter, at equal error.\n  That is once "
        f"compiled, on two CPU cores, with JAX {' or '.join(version.rpartition('.')[0] for version in versions)}. "
        "The first answer "
        f"takes {_seconds(ours)}, against their {_seconds(theirs)}. See [speed](docs/speed.md)."
    )


def _status():
    rows = rows_of("checking.md", "flags") + rows_of("checking.md", "flags on several states")
    wrong = [(method, float(share.removesuffix("%"))) for method, share, *_ in rows]

    def worst(*names):
        return max(share for method, share in wrong if method.startswith(tuple(f"`{name}(" for name in names)))

    return (
        "- Each step carries a status, but can be `ok` and still be more than a standard deviation off. On "
        "[random nonlinear problems](docs/checking.md#how-far-to-trust-ok),\n  that is up to "
        f"{worst('ParticleFilter'):.1f}% of the steps for `ParticleFilter`, {worst('CellKCQF'):.1f}% for `CellKCQF`, "
        f"and {worst('EKF', 'UKF'):.1f}% for `EKF` and `UKF`. For `KCQF(4096, 3)`, which forgets all but three "
        f"readings, it is {worst('KCQF'):.1f}%.\n  [`kx.verify`](docs/checking.md#is-the-method-good-enough) measures "
        "the error on your own data."
    )


def renew_headline():
    fill("../README.md", "headline", f"{_speed()}\n{_status()}")
